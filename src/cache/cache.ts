import type { TreeLimits } from '../core/tree.ts';
import type { ActionCache } from '../storage/action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { ProtocolRules } from '../storage/protocol-rules.ts';
import type { Logger } from '../telemetry/log.ts';
import { CacheableResults } from './cacheable-results.ts';
import { CompleteResults } from './complete-results.ts';

/** An instance's blobs, and the results that refer to them. */
export interface Cache {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
}

export interface CacheRules {
  maxBlobSize: number;
  limits: TreeLimits;
  log: Logger;
}

/** Wraps bare stores in the layers that keep Kiln's promises. Every way into the cache goes through what this returns. */
export function guardCache(stores: Cache, { maxBlobSize, limits, log }: CacheRules): Cache {
  const blobs = new ProtocolRules(stores.blobs, maxBlobSize);
  const actionCache = new CacheableResults(new CompleteResults(stores.actionCache, { blobs, limits, log }), blobs);
  return { blobs, actionCache };
}
