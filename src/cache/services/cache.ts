import type { Logger } from '../../lib/telemetry/log.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { ActionCache } from '../storage/action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { CompletenessCheckingActionCache } from './completeness-checking-action-cache.ts';
import { ValidatingActionCache } from './validating-action-cache.ts';

/** An instance's CAS, and the action cache whose results refer to it. */
export interface InstanceCache {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
}

/**
 * Wraps a bare action cache so that results are validated when written, and are served only if all of their outputs
 * are in the CAS. Callers must use the returned action cache instead of the bare one.
 */
export function addResultChecks(
  { blobs, actionCache }: InstanceCache,
  options: { limits: TreeLimits; log: Logger },
): InstanceCache {
  const checked = new CompletenessCheckingActionCache(actionCache, { blobs, ...options });
  return { blobs, actionCache: new ValidatingActionCache(checked, blobs) };
}
