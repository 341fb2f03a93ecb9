export const WORKLOAD_SUMMARIES = {
  write: 'a new small blob, one to a ByteStream call',
  'write-batch': 'new small blobs, 100 to a BatchUpdateBlobs call',
  read: 'a small blob, one to a ByteStream call',
  'read-batch': 'small blobs, 100 to a BatchReadBlobs call',
  'find-missing': '1,000 digests to a FindMissingBlobs call, half of them stored',
  'cache-hit': 'GetActionResult for a result with 10 outputs',
  upload: 'a new large blob',
  download: 'a large blob',
  execute: 'an action that runs /bin/sh -c :, from Execute to its result',
} as const;

export type WorkloadName = keyof typeof WORKLOAD_SUMMARIES;

export const WORKLOAD_NAMES = Object.keys(WORKLOAD_SUMMARIES) as WorkloadName[];
