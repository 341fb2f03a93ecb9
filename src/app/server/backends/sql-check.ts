import { constants, existsSync } from 'node:fs';
import { access } from 'node:fs/promises';
import { dirname } from 'node:path';
import { type RawBuilder, sql } from 'kysely';
import { checkCanCreate, explainFileError } from '../../../cache/storage/backends/disk-check.ts';
import { BLOBS_SCHEMA } from '../../../cache/storage/backends/sql.ts';
import { isBuildGridIndexWaiting } from '../../../cache/storage/index/buildgrid-tables.ts';
import { INDEX_SCHEMA } from '../../../cache/storage/index/sql-index.ts';
import type { Database } from '../../../lib/db/database.ts';
import type { DatabaseSchema } from '../../../lib/db/migrations.ts';
import { listCreatedTables } from '../../../lib/db/schema-tables.ts';
import { errorMessage } from '../../../lib/errors.ts';
import {
  type BackendCheck,
  type BackendFault,
  BackendFaultError,
  type BackendNeeds,
  runCheckStep,
} from '../../../lib/health/backend-check.ts';

export interface PostgresCheckOptions extends BackendNeeds {
  readonly schema: DatabaseSchema;
  readonly automigrate: boolean;
  /** Whether no server has opened the database, so that its tables may be missing or of another version. */
  readonly mayBeNew: boolean;
}

const ADVICE: readonly [RegExp, string][] = [
  [/password|authentication|role .* does not exist/i, 'check the user and the password in connection-string'],
  [/database .* does not exist/, 'create the database, or correct its name in connection-string'],
  [/pg_hba|SSL|certificate/i, "check sslmode in connect-args, and the server's pg_hba.conf"],
  [/too many|connection slots/, "raise the server's max_connections, or lower pool-size and max-overflow"],
  [/permission denied/, "grant Kiln's role the right that it lacks"],
  [/read-only|standby/, 'give the address of the primary'],
];

/** Checks PostgreSQL by asking what Kiln's role may do with one schema's tables. It writes nothing. */
export function createPostgresCheck(db: Database, options: PostgresCheckOptions): BackendCheck {
  const ping = async (): Promise<void> => {
    const [state] = await select<{ value: string }>(db, sql`select current_setting('transaction_read_only') as value`);
    if (state?.value === 'on' && options.writes)
      throw new BackendFaultError({ detail: 'it is read-only', fix: 'give the address of the primary' });
  };
  return {
    ping,
    async check() {
      await ping();
      if (options.mayBeNew) await checkVersion(db, options);
      await checkPrivileges(db, options);
      // A role that may not read BuildGrid's tables cannot tell.
      if (options.schema !== INDEX_SCHEMA || !(await isBuildGridIndexWaiting(db).catch(() => false))) return [];
      return [{ detail: "BuildGrid's index has blobs that Kiln's lacks", fix: 'run `kiln index CONFIG`' }];
    },
  };
}

async function checkPrivileges(db: Database, { schema, writes, deletes }: PostgresCheckOptions): Promise<void> {
  const tables = await listCreatedTables(schema, db.dialect);
  const forBlobs = ['SELECT', ...(writes ? ['INSERT'] : []), ...(deletes ? ['DELETE'] : [])];
  const needed = schema === BLOBS_SCHEMA ? forBlobs : ['SELECT', 'INSERT', 'UPDATE', 'DELETE'];
  // A table that does not exist gives null, and is left out.
  const lacking = await select<{ name: string; privilege: string }>(
    db,
    sql`select name, privilege from unnest(${tables}::text[]) as name, unnest(${needed}::text[]) as privilege
      where not has_table_privilege(to_regclass(name), privilege)`,
  );
  if (lacking.length === 0) return;
  const privileges = [...new Set(lacking.map(({ privilege }) => privilege))].join(', ');
  const names = [...new Set(lacking.map(({ name }) => name))].join(', ');
  throw new BackendFaultError({
    detail: `Kiln's role lacks ${privileges} on ${names}`,
    fix: `run GRANT ${privileges} ON ${names} TO that role`,
  });
}

/** Checks that a server would find the tables at its version, or could bring them there. */
async function checkVersion(db: Database, { schema, automigrate }: PostgresCheckOptions): Promise<void> {
  const [state] = await select<{ exists: boolean; may_create: boolean | null }>(
    db,
    sql`select to_regclass('kiln_schema') is not null as exists, has_schema_privilege(current_schema(), 'CREATE') as may_create`,
  );
  const [{ version = 0 } = {}] = state?.exists
    ? await select<{ version: number }>(db, sql`select version from kiln_schema where part = ${schema.name}`)
    : [];
  const needed = schema.migrations.length;
  if (version === needed || (version < needed && automigrate && state?.may_create)) return;
  throw new BackendFaultError({
    detail: `its ${schema.name} tables are at version ${version}, and this Kiln needs ${needed}`,
    fix: version > needed ? 'upgrade Kiln' : 'run `kiln migrate CONFIG` as a role that may create tables',
  });
}

function select<Row>(db: Database, query: RawBuilder<unknown>): Promise<Row[]> {
  return runCheckStep('run a query', explainPostgresError, async () => (await query.execute(db.query)).rows as Row[]);
}

export function explainPostgresError(error: unknown): BackendFault {
  const detail = errorMessage(error).replace(/^PostgreSQL: /, '');
  const [, fix = 'check its address, and that it is running'] = ADVICE.find(([pattern]) => pattern.test(detail)) ?? [];
  return { detail, fix };
}

/** Checks a SQLite file without opening it. SQLite also needs to create files beside it. */
export function createSqliteCheck(path: string, mayBeNew: boolean): BackendCheck {
  const ping = (): Promise<void> =>
    runCheckStep('write to it', explainFileError, async () => {
      await access(path, constants.R_OK | constants.W_OK);
      await access(dirname(path), constants.W_OK);
    });
  return { ping, check: () => (mayBeNew && !existsSync(path) ? checkCanCreate(path) : ping().then(() => [])) };
}
