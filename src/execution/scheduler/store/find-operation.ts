import { sql } from 'kysely';
import type { Scope } from '../../../protocol/scope.ts';
import type { OperationRecord } from '../operation-record.ts';
import type { JobStoreDeps } from './deps.ts';
import { loadOperations, selectOperationsWithJobs } from './operations.ts';

export interface OperationSearch {
  readonly instance: string;
  /** The action's digest, as `HASH/SIZE`. */
  readonly action: string;
  /** The operation id to search by, or ''. If `invocation` is empty too, nothing is found, as no index applies. */
  readonly operation: string;
  /** The invocation id to search by if `operation` is empty. */
  readonly invocation: string;
  /** If this is given, it is the invocation's cache scope, and other scopes' callers that named it are left out. */
  readonly scope?: Scope | null;
}

/** Finds the most recent operation for an action digest, by operation id or within an invocation. */
export async function findOperation(
  deps: JobStoreDeps,
  { instance, action, operation, invocation, scope }: OperationSearch,
): Promise<OperationRecord | undefined> {
  if (!operation && !invocation) return undefined;
  const rows = await selectOperationsWithJobs(deps.db.query)
    .select('kiln_operations.id')
    .where(operation ? 'kiln_operations.id' : 'invocation_id', '=', operation || invocation)
    .where('action_digest', '=', action)
    .where('kiln_operations.instance', '=', instance)
    .$if(!operation && scope !== undefined, (query) =>
      query.where(sql<boolean>`(cache_scope is null or cache_scope = ${scope ?? ''})`),
    )
    .orderBy('kiln_operations.id', 'desc')
    .limit(1)
    .execute();
  const ids = rows.map(({ id }) => id);
  const [record] = await loadOperations(deps, ids);
  return record;
}
