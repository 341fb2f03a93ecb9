import { BUILDS_SCHEMA } from '../../../builds/tables.ts';
import { BLOBS_SCHEMA } from '../../../cache/storage/backends/sql.ts';
import { INDEX_SCHEMA } from '../../../cache/storage/index/sql-index.ts';
import { WORKFLOWS_SCHEMA } from '../../../ci/workflows/tables.ts';
import { LOGS_SCHEMA } from '../../../execution/logstream/sql-log-store.ts';
import { EXECUTION_SCHEMA } from '../../../execution/scheduler/tables.ts';
import { assertSchemaNotNewer, type DatabaseSchema } from '../../../lib/db/migrations.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { formatBackendFailure } from '../../../lib/health/backend-check.ts';
import type { ComponentConfig } from '../../../lib/yaml/components.ts';
import { KEYS_SCHEMA } from '../../../transport/auth/api-keys.ts';
import { AUDIT_LOG_SCHEMA } from '../../../transport/auth/audit-log/tables.ts';
import { SESSIONS_SCHEMA } from '../../../transport/auth/sessions/tables.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import { takesCredentials } from '../../config/schema/authorization.ts';
import type { BuildsConfig } from '../../config/server-config.ts';
import { LOGINS_SCHEMA } from '../../web/login/tables.ts';
import { identifyDatabase } from '../backends/names.ts';
import { explainPostgresError } from '../backends/sql-check.ts';
import { type DatabaseConfig, openSchemaDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

/** A component or section of a config that keeps tables in a database. */
export interface TableOwner {
  /** The name that messages use for it. */
  readonly name: string;
  /** The part of the config that names the database. */
  readonly config: DatabaseConfig;
  readonly schema: DatabaseSchema;
}

interface Sections {
  readonly authorization?: ConfigFile['authorization'];
  readonly builds?: BuildsConfig;
  readonly auditLogDatabase?: object;
}

const SCHEMAS: Partial<Record<string, DatabaseSchema>> = {
  'sql-scheduler': EXECUTION_SCHEMA,
  'sql-data-store': EXECUTION_SCHEMA,
  'sql-index': INDEX_SCHEMA,
  'sql-storage': BLOBS_SCHEMA,
  'sql-logstream-storage': LOGS_SCHEMA,
};

/** Every schema that Kiln has. A restore refuses a backup in which any of them is newer. */
export const ALL_SCHEMAS: readonly DatabaseSchema[] = [
  EXECUTION_SCHEMA,
  INDEX_SCHEMA,
  BLOBS_SCHEMA,
  LOGS_SCHEMA,
  KEYS_SCHEMA,
  BUILDS_SCHEMA,
  WORKFLOWS_SCHEMA,
  AUDIT_LOG_SCHEMA,
  SESSIONS_SCHEMA,
  LOGINS_SCHEMA,
];

/** Lists the components and sections that have tables, each with the schema of its tables. */
export function listTableOwners(
  components: readonly ComponentConfig[],
  { authorization, builds, auditLogDatabase }: Sections,
): TableOwner[] {
  // Builds that name no database get a temporary one, which has no earlier tables to check or migrate.
  const storedBuilds = builds?.sql || builds?.connectionString ? builds : undefined;
  const signIns = authorization && takesCredentials(authorization) ? storedBuilds : undefined;
  const candidates: Partial<TableOwner>[] = [
    ...components.map((component) => ({
      name: `!${component.tag}`,
      config: component,
      schema: SCHEMAS[component.tag],
    })),
    { name: 'API keys', config: authorization?.apiKeys, schema: KEYS_SCHEMA },
    { name: 'builds', config: storedBuilds, schema: BUILDS_SCHEMA },
    { name: 'sessions', config: signIns, schema: SESSIONS_SCHEMA },
    { name: 'logins', config: signIns, schema: LOGINS_SCHEMA },
    { name: 'workflows', config: storedBuilds, schema: WORKFLOWS_SCHEMA },
    { name: 'audit log', config: auditLogDatabase, schema: AUDIT_LOG_SCHEMA },
  ];
  return candidates.filter((owner): owner is TableOwner => Boolean(owner.config && owner.schema));
}

/** Throws if a newer Kiln wrote any of the tables. Call it before opening any component, since those start writing. */
export async function assertNoNewerTables(registry: ComponentRegistry, owners: readonly TableOwner[]): Promise<void> {
  for (const { name, config, schema } of owners) {
    try {
      await assertSchemaNotNewer(await openSchemaDatabase(registry, config, schema), schema);
    } catch (error) {
      // This is the first use of a database, so it is here that a wrong address or password shows.
      const backend = { name: identifyDatabase(config).name, users: [name] };
      if (!hasCode(error, Code.UNAVAILABLE) || !backend.name.startsWith('PostgreSQL')) throw error;
      throw new KilnError(error.code, formatBackendFailure(backend, explainPostgresError(error)), { cause: error });
    }
  }
}
