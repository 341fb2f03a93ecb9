import { formatDigest, parseDigest } from '../core/digest.ts';
import { parseDigestFunction } from '../core/digest-function.ts';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import type { Instances } from '../core/instances.ts';
import { parseInstanceName } from '../core/resource-name.ts';
import { ActionCache, type GetActionResultRequest } from '../proto/reapi.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { ActionKey } from '../storage/action-cache.ts';
import type { Cache } from './cache.ts';
import { inlineRequested } from './inlining.ts';

/** An action cache that only passes calls on to another server has no blobs at hand. */
export function actionCacheService(caches: Instances<Pick<Cache, 'actionCache'> & Partial<Cache>>): Service {
  return defineService(ActionCache, {
    async getActionResult(request, call) {
      const key = parseActionKey(request);
      const { blobs, actionCache } = caches(key.instance);
      const result = await actionCache.get(key, call.signal);
      if (!result) throw new KilnError(Code.NOT_FOUND, `action ${formatDigest(key.digest)} has no cached result`);
      if (blobs) await inlineRequested(blobs, result, key.digest.fn, request);
      return result;
    },

    async updateActionResult(request, call) {
      const key = parseActionKey(request);
      if (!request.actionResult) throw invalidArgument('action_result', 'a result is required');
      await caches(key.instance).actionCache.put(key, request.actionResult, call.signal);
      return request.actionResult;
    },
  });
}

export function parseActionKey(
  request: Pick<GetActionResultRequest, 'instanceName' | 'actionDigest' | 'digestFunction'>,
): ActionKey {
  return {
    instance: parseInstanceName(request.instanceName),
    digest: parseDigest(request.actionDigest, 'action_digest', parseDigestFunction(request.digestFunction)),
  };
}
