import { BUILDS_SCHEMA } from '../../../builds/tables.ts';
import { BLOBS_SCHEMA } from '../../../cache/storage/backends/sql.ts';
import { INDEX_SCHEMA } from '../../../cache/storage/index/sql-index.ts';
import { WORKFLOWS_SCHEMA } from '../../../ci/workflows/tables.ts';
import { LOGS_SCHEMA } from '../../../execution/logstream/sql-logs.ts';
import { EXECUTION_SCHEMA } from '../../../execution/scheduler/tables.ts';
import { refuseIfNewer, type Schema } from '../../../lib/db/migrations.ts';
import type { Part } from '../../../lib/yaml/parts.ts';
import { KEYS_SCHEMA } from '../../../transport/auth/api-keys.ts';
import type { ConfigFile } from '../../config/config-file.ts';
import type { BuildsConfig } from '../../config/server-config.ts';
import { databaseOf, type SqlUser } from './connections.ts';
import type { Workshop } from './workshop.ts';

export interface TableOwner {
  /** As a message calls it. */
  readonly name: string;
  readonly user: SqlUser;
  readonly schema: Schema;
}

interface Sections {
  readonly authorization?: ConfigFile['authorization'];
  readonly builds?: BuildsConfig;
}

const SCHEMAS: Partial<Record<string, Schema>> = {
  'sql-scheduler': EXECUTION_SCHEMA,
  'sql-data-store': EXECUTION_SCHEMA,
  'sql-index': INDEX_SCHEMA,
  'sql-storage': BLOBS_SCHEMA,
  'sql-logstream-storage': LOGS_SCHEMA,
};

/** Those of a config's parts and sections that have tables. */
export function tableOwnersOf(parts: readonly Part[], { authorization, builds }: Sections): TableOwner[] {
  const archive = builds?.sql || builds?.connectionString ? builds : undefined;
  const candidates: Partial<TableOwner>[] = [
    ...parts.map((part) => ({ name: `!${part.tag}`, user: part, schema: SCHEMAS[part.tag] })),
    { name: 'API keys', user: authorization?.apiKeys, schema: KEYS_SCHEMA },
    { name: 'builds', user: archive, schema: BUILDS_SCHEMA },
    { name: 'workflows', user: archive, schema: WORKFLOWS_SCHEMA },
  ];
  return candidates.filter((owner): owner is TableOwner => Boolean(owner.user && owner.schema));
}

/** Comes before any part is opened, since each begins to write as soon as it is. */
export async function refuseNewerTables(shop: Workshop, owners: readonly TableOwner[]): Promise<void> {
  for (const { user, schema } of owners) await refuseIfNewer(await databaseOf(shop, user), schema);
}
