/** Describes each workload for `--help`. This is a separate file so that printing help does not load the workloads. */
export const WORKLOAD_SUMMARIES = {
  write: 'write one new small blob per ByteStream call',
  'write-batch': 'write 100 new small blobs per BatchUpdateBlobs call',
  read: 'read one small blob per ByteStream call',
  'read-batch': 'read 100 small blobs per BatchReadBlobs call',
  'find-missing': 'look up 1,000 digests per FindMissingBlobs call, half of them missing',
  'cache-hit': 'call GetActionResult for a result with 10 outputs',
  upload: 'write one new large blob per ByteStream call',
  download: 'read one large blob per ByteStream call',
  execute: 'run a no-op action (/bin/sh -c :), timed from Execute to its result',
} as const;

export type WorkloadName = keyof typeof WORKLOAD_SUMMARIES;

export const WORKLOAD_NAMES = Object.keys(WORKLOAD_SUMMARIES) as WorkloadName[];
