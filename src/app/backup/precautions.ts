import { BUILDS_SCHEMA } from '../../builds/tables.ts';
import { INDEX_SCHEMA } from '../../cache/storage/index/sql-index.ts';
import { WORKFLOWS_SCHEMA } from '../../ci/workflows/tables.ts';
import { EXECUTION_SCHEMA } from '../../execution/scheduler/tables.ts';
import { KEYS_SCHEMA } from '../../transport/auth/api-keys.ts';
import { AUDIT_LOG_SCHEMA } from '../../transport/auth/audit-log/tables.ts';
import { SESSIONS_SCHEMA } from '../../transport/auth/sessions/tables.ts';
import { continueAuditLog } from './audit-log.ts';
import { keepLaterPurges, type PurgePrecautions } from './later-purges.ts';
import { type KeyPrecautions, keepLaterRevocations } from './later-revocations.ts';
import { endStaleSessions } from './stale-sessions.ts';
import { dropStaleWorkflowTasks, endStaleJobs, unshareFinishedJobs } from './stale-work.ts';
import { type StoredDatabase, type StoredQuery, selectWithSchema } from './tables.ts';

export interface PrecautionOptions {
  /** Lets the unfinished work go on. That is right if the server has not run since the backup. */
  readonly keepsQueue?: boolean;
  /** Names the backup in the audit log. */
  readonly source: string;
  /** When the backup began, if that is known. */
  readonly backedUpAt?: number;
}

/** What was done. A field is absent if the databases have no such tables. */
export interface Precautions {
  purges?: PurgePrecautions;
  keys?: KeyPrecautions;
  endedSessions?: number;
  endedJobs?: number;
  /** Whether a SQL index now lacks the blobs of its storage, until `kiln index` adds them. */
  needsIndexing?: boolean;
}

const INDEX_ROWS_PER_STATEMENT = 5000;

/**
 * Changes restored databases so that going back in time gives nothing back that was taken away since. `replaced` are the
 * databases that they take the place of, as far as those can be read. Every step may be repeated.
 */
export async function takePrecautions(
  restored: readonly StoredDatabase[],
  replaced: readonly StoredDatabase[],
  { keepsQueue, source, backedUpAt = 0 }: PrecautionOptions,
): Promise<Precautions> {
  const now = Date.now();
  const taken: Precautions = {};
  const hasBuilds = ({ versions }: StoredDatabase): boolean => versions.has(BUILDS_SCHEMA.name);
  for (const database of restored.filter(hasBuilds))
    taken.purges = await keepLaterPurges(database, replaced.filter(hasBuilds), { now, backedUpAt });
  const mayBeOutdated = taken.purges?.hasPurgedAll === true && replaced.some(hasBuilds);
  for (const query of selectWithSchema(restored, KEYS_SCHEMA))
    taken.keys = await keepLaterRevocations(query, selectWithSchema(replaced, KEYS_SCHEMA), { now, mayBeOutdated });
  for (const query of selectWithSchema(restored, SESSIONS_SCHEMA))
    taken.endedSessions = await endStaleSessions(query, now);
  for (const query of selectWithSchema(restored, EXECUTION_SCHEMA)) {
    await unshareFinishedJobs(query);
    if (!keepsQueue) taken.endedJobs = (taken.endedJobs ?? 0) + (await endStaleJobs(query, now));
  }
  if (!keepsQueue)
    for (const query of selectWithSchema(restored, WORKFLOWS_SCHEMA)) await dropStaleWorkflowTasks(query);
  for (const query of selectWithSchema(restored, INDEX_SCHEMA)) {
    await forgetStoredBlobs(query);
    taken.needsIndexing = true;
  }
  for (const query of selectWithSchema(restored, AUDIT_LOG_SCHEMA))
    await continueAuditLog(query, selectWithSchema(replaced, AUDIT_LOG_SCHEMA), { now, source });
  return taken;
}

/**
 * Removes the index's entries, except those that hold their blobs. Cleanup may have deleted any of the others from the
 * storage since the backup, and a client does not upload a blob that the index reports as present.
 */
async function forgetStoredBlobs(query: StoredQuery): Promise<void> {
  const names = query.selectFrom('kiln_blob_index').select('name').orderBy('name');
  for (let after: string | undefined = ''; after !== undefined; ) {
    const last: { name: string } | undefined = await names
      .where('name', '>', after)
      .limit(1)
      .offset(INDEX_ROWS_PER_STATEMENT)
      .executeTakeFirst();
    const rest = query.deleteFrom('kiln_blob_index').where('data', 'is', null).where('name', '>', after);
    await (last ? rest.where('name', '<=', last.name) : rest).execute();
    after = last?.name;
  }
}
