import { Code, KilnError } from '../../../lib/errors.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import type { ActionCache, ActionKey } from '../action-cache.ts';
import { chooseShard, type NamedShard } from '../shards.ts';

export interface ActionCachePolicy {
  readonly allowUpdates: boolean;
  readonly cacheFailedActions: boolean;
}

/** A failure that is not kept is not served either, whoever wrote it. */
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

/** Refuses to replace a result. Two first writes that come at the same moment may both be taken. */
export function createWriteOnceActionCache(cache: ActionCache): ActionCache {
  return {
    get: (key, signal) => cache.get(key, signal),
    async put(key, result, signal) {
      if (await cache.get(key, signal)) {
        throw new KilnError(
          Code.PERMISSION_DENIED,
          `action ${formatDigest(key.digest)} has a result, and this cache is write-once`,
        );
      }
      await cache.put(key, result, signal);
    },
  };
}

/** A `cache` that cannot be read or filled is passed by. One that cannot be written may hold the result that is replaced, so that fails. */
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

/** Writes to both, and copies to one what only the other has. Where they differ, the first is believed. */
export function createMirroredActionCache(first: ActionCache, second: ActionCache): ActionCache {
  return {
    async get(key, signal) {
      const answers = await Promise.all([first, second].map((cache) => cache.get(key, signal).catch(KilnError.from)));
      const result = answers.find((answer) => answer && !(answer instanceof KilnError));
      if (!result || result instanceof KilnError) {
        const failure = answers.find(Boolean);
        if (failure) throw failure;
        return undefined;
      }
      if (answers.includes(undefined)) await (answers[0] ? second : first).put(key, result, signal).catch(() => {});
      return result;
    },
    async put(key, result, signal) {
      await Promise.all([first.put(key, result, signal), second.put(key, result, signal)]);
    },
  };
}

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
