import type { Logger } from '../../lib/telemetry/log.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ActionCache } from '../storage/action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { CompletenessCheckingActionCache } from './completeness-checking-action-cache.ts';
import { ValidatingActionCache } from './validating-action-cache.ts';

/** An instance's blobs, and the results that refer to them. */
export interface InstanceCache {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
}

/** Wraps a bare action cache in the layers that keep Kiln's promises. Every way into one goes through what this returns. */
export function addResultChecks(
  { blobs, actionCache }: InstanceCache,
  rules: { limits: TreeLimits; log: Logger },
): InstanceCache {
  return {
    blobs,
    actionCache: new ValidatingActionCache(
      new CompletenessCheckingActionCache(actionCache, { blobs, ...rules }),
      blobs,
    ),
  };
}
