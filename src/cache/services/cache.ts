import type { Logger } from '../../lib/telemetry/log.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ActionCache } from '../storage/action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { CacheableResults } from './cacheable-results.ts';
import { CompleteResults } from './complete-results.ts';

/** An instance's blobs, and the results that refer to them. */
export interface Cache {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
}

/** Wraps a bare action cache in the layers that keep Kiln's promises. Every way into one goes through what this returns. */
export function guardResults({ blobs, actionCache }: Cache, rules: { limits: TreeLimits; log: Logger }): Cache {
  return { blobs, actionCache: new CacheableResults(new CompleteResults(actionCache, { blobs, ...rules }), blobs) };
}
