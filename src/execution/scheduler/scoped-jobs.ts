import { create, toBinary } from '@bufbuild/protobuf';
import { visitOutputs } from '../../cache/services/result-outputs.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { normalizePropertyName } from '../../protocol/known-properties.ts';
import { type PlatformProperty, REUSE_PROPERTIES, SCOPE_PROPERTY } from '../../protocol/platform.ts';
import { type Action, ActionSchema, PlatformSchema } from '../../protocol/proto/reapi.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { SchedulerDeps } from './deps.ts';
import type { Job } from './tables.ts';

/* What differs for the job of a caller that has a cache scope. */

const ASKS_FOR_REUSE: readonly string[] = [REUSE_PROPERTIES.workerKey, REUSE_PROPERTIES.recycle];

/**
 * Encodes the copy of an action that is queued for a cache scope, and that its worker gets.
 *
 * The copy has `do_not_cache` set. A replica that knows no scopes, or a worker that writes results itself, then cannot
 * put its result among the shared ones. Workers reuse a persistent worker or a workspace only for the same platform, so
 * an action that asks for reuse gets the scope as one more property.
 */
export function encodeScopedAction(action: Action, platform: readonly PlatformProperty[], scope: Scope): Uint8Array {
  const copy = { ...action, doNotCache: true };
  if (platform.some(([name]) => ASKS_FOR_REUSE.includes(normalizePropertyName(name)))) {
    const properties = [...platform, [SCOPE_PROPERTY, scope]].map(([name, value]) => ({ name, value }));
    copy.platform = create(PlatformSchema, { properties });
  }
  return toBinary(ActionSchema, copy);
}

/** Charges a job's scope, if it has one, for the outputs that its worker has uploaded. */
export async function chargeOutputs(
  { caches, allowances, limits }: SchedulerDeps,
  { instance, cache_scope }: Job,
  result: EncodedResult,
  fn: DigestFunction,
): Promise<void> {
  if (cache_scope === null) return;
  try {
    await visitOutputs(result, fn, { blobs: caches(instance).blobs, limits }, async (digests) => {
      for (const { size } of digests) allowances.charge(cache_scope, size);
    });
  } catch (error) {
    // A tree that is missing or malformed has no files to charge for.
    if (!hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) throw error;
  }
}
