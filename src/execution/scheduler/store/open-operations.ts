import { selectWaiting } from './cancellation.ts';
import type { JobStoreDeps } from './deps.ts';

/** A build has at most as many open operations as it has `--jobs`, which Bazel limits to 5,000. */
const MAX_OPEN_OPERATIONS = 10_000;

/** Lists the operations that a build is waiting for, with when their jobs were queued and started. */
export function listOpenOperations(deps: JobStoreDeps, invocation: string) {
  return selectWaiting(deps, { column: 'invocation_id', value: invocation })
    .select([
      'kiln_jobs.instance',
      'action_digest as digest',
      'target_id as target',
      'action_mnemonic as mnemonic',
      'queued_at as queuedAt',
      'started_at as startedAt',
    ])
    .limit(MAX_OPEN_OPERATIONS)
    .execute();
}
