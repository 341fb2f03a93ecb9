import { Code, KilnError } from '../../../lib/errors.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import type { ActionCache, ActionKey } from '../action-cache.ts';
import { chooseShard, type NamedShard } from '../shards.ts';

export interface ActionCachePolicy {
  readonly allowUpdates: boolean;
  readonly cacheFailedActions: boolean;
}

/**
 * Applies a policy to an action cache. Unless `cacheFailedActions` is set, results with a non-zero exit code are
 * neither stored nor served, even if another program stored them.
 */
export function withActionCachePolicy(
  cache: ActionCache,
  { allowUpdates, cacheFailedActions }: ActionCachePolicy,
): ActionCache {
  return {
    async get(key, signal) {
      const result = await cache.get(key, signal);
      return cacheFailedActions || result?.exitCode === 0 ? result : undefined;
    },
    async put(key, result, signal) {
      if (!allowUpdates) throw new KilnError(Code.PERMISSION_DENIED, 'this action cache is read-only');
      if (cacheFailedActions || result.exitCode === 0) await cache.put(key, result, signal);
    },
  };
}

/**
 * Rejects a write for an action that has a result. The check is not atomic, so concurrent first writes may all succeed.
 */
export function createWriteOnceActionCache(cache: ActionCache): ActionCache {
  return {
    get: (key, signal) => cache.get(key, signal),
    async put(key, result, signal) {
      if (await cache.get(key, signal)) {
        throw new KilnError(
          Code.PERMISSION_DENIED,
          `action ${formatDigest((key.derivedFrom ?? key).digest)} already has a result, and this action cache is write-once`,
        );
      }
      await cache.put(key, result, signal);
    },
  };
}

/**
 * Puts a fast `cache` in front of `fallback`. A lookup ignores failures to read or fill `cache`. A write fails if
 * `cache` cannot be updated, because it could otherwise go on serving the old result.
 */
export function createTieredActionCache(cache: ActionCache, fallback: ActionCache): ActionCache {
  return {
    async get(key, signal) {
      const cached = await cache.get(key, signal).catch(() => undefined);
      const result = cached ?? (await fallback.get(key, signal));
      if (result && !cached) await cache.put(key, result, signal).catch(() => {});
      return result;
    },
    async put(key, result, signal) {
      await fallback.put(key, result, signal);
      await cache.put(key, result, signal);
    },
  };
}

/**
 * Writes to both caches. A lookup asks both, and copies a result to the one that lacks it. If they disagree, `first`
 * wins. If one fails, a hit in the other is served, but a miss becomes that failure.
 */
export function createMirroredActionCache(first: ActionCache, second: ActionCache): ActionCache {
  return {
    async get(key, signal) {
      const answers = await Promise.all([first, second].map((cache) => cache.get(key, signal).catch(KilnError.from)));
      const result = answers.find((answer) => answer && !(answer instanceof KilnError));
      if (!result || result instanceof KilnError) {
        const failure = answers.find((answer) => answer instanceof KilnError);
        if (failure) throw failure;
        return undefined;
      }
      if (answers.includes(undefined)) {
        const cacheThatMissed = answers[0] ? second : first;
        await cacheThatMissed.put(key, result, signal).catch(() => {});
      }
      return result;
    },
    async put(key, result, signal) {
      await Promise.all([first.put(key, result, signal), second.put(key, result, signal)]);
    },
  };
}

/** Routes each action to one shard by its hash. `salt` is the config's `cache-key-salt`, which is hashed with it. */
export function createShardedActionCache(
  shards: readonly NamedShard<ActionCache>[],
  salt: string | undefined,
): ActionCache {
  const selectShard = ({ digest: { hash } }: ActionKey): ActionCache =>
    chooseShard(shards, salt === undefined ? hash : `${salt}\t${hash}`);
  return {
    get: (key, signal) => selectShard(key).get(key, signal),
    put: (key, result, signal) => selectShard(key).put(key, result, signal),
  };
}
