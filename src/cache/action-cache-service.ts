import type { Clock } from '../core/clock.ts';
import { formatDigest, parseDigest } from '../core/digest.ts';
import { parseDigestFunction } from '../core/digest-function.ts';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import type { Instances } from '../core/instances.ts';
import { parseInstanceName } from '../core/resource-name.ts';
import { ActionCache, type GetActionResultRequest } from '../proto/reapi.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { ActionKey, Withheld } from '../storage/action-cache.ts';
import type { Cache } from './cache.ts';
import { inlineRequested } from './inlining.ts';
import { withOrigin, withoutOrigin } from './provenance.ts';
import { failing, RequestKind, type Witness } from './witness.ts';

/** An action cache that only passes calls on to another server has no blobs at hand. */
export function actionCacheService(
  caches: Instances<Pick<Cache, 'actionCache'> & Partial<Cache>>,
  { witness, clock }: { witness: Witness; clock: Clock },
): Service {
  return defineService(ActionCache, {
    async getActionResult(request, call) {
      const { instance, digest } = parseActionKey(request);
      const { blobs, actionCache } = caches(instance);
      const kind = RequestKind.READ_RESULT;
      const report = witness.bind(null, call, instance);
      let withheld: Withheld | undefined;
      const key = { instance, digest, onWithheld: (why: Withheld) => (withheld = why) };
      const found = await actionCache.get(key, call.lentSignal).catch(failing(report, kind, [digest]));
      report([{ kind, digest, code: found ? Code.OK : Code.NOT_FOUND, result: found, withheld }]);
      if (!found) throw new KilnError(Code.NOT_FOUND, `action ${formatDigest(digest)} has no cached result`);
      const result = withoutOrigin(found);
      return blobs ? inlineRequested(blobs, result, digest.fn, request) : result;
    },

    async updateActionResult(request, call) {
      const key = parseActionKey(request);
      const { actionResult: result } = request;
      if (!result) throw invalidArgument('action_result', 'a result is required');
      const kind = RequestKind.WRITE_RESULT;
      const report = witness.bind(null, call, key.instance);
      const entry = withOrigin(result, { caller: call.visit.caller, invocation: call.invocation, at: clock.now() });
      await caches(key.instance)
        .actionCache.put(key, entry, call.lentSignal)
        .catch(failing(report, kind, [key.digest]));
      report([{ kind, digest: key.digest, code: Code.OK, sent: call.visit.bytesIn, result }]);
      return result;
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
