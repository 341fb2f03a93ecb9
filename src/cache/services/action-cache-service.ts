import { toBinary } from '@bufbuild/protobuf';
import type { Clock } from '../../lib/clock.ts';
import { Code, invalidArgument } from '../../lib/errors.ts';
import { formatDigest, parseDigest } from '../../protocol/digest.ts';
import { parseDigestFunction } from '../../protocol/digest-function.ts';
import type { Instances } from '../../protocol/instances.ts';
import { ActionCache, ActionResultSchema, type UpdateActionResultRequest } from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { GET_RESULT_CODEC, UPDATE_RESULT_CODEC } from '../../protocol/wire/action-cache-codecs.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';
import { defineService, type Service, StatusReply, withCodec } from '../../transport/grpc/service.ts';
import type { ActionKey, Withheld } from '../storage/action-cache.ts';
import type { Cache } from './cache.ts';
import { inlineRequested, wantsInlining } from './inlining.ts';
import { withOrigin, withoutOrigin } from './provenance.ts';
import { failing, RequestKind, type Witness } from './witness.ts';

/** An action cache that only passes calls on to another server has no blobs at hand. */
export function actionCacheService(
  caches: Instances<Pick<Cache, 'actionCache'> & Partial<Cache>>,
  { witness, clock }: { witness: Witness; clock: Clock },
): Service {
  return defineService(ActionCache, {
    getActionResult: withCodec(GET_RESULT_CODEC, async (request, call) => {
      const instance = parseInstanceName(request.instanceName);
      const digest = readDigest(request.actionDigest, 'action_digest', parseDigestFunction(request.digestFunction));
      const { blobs, actionCache } = caches(instance);
      const kind = RequestKind.READ_RESULT;
      let withheld: Withheld | undefined;
      let result: EncodedResult | undefined;
      try {
        result = await actionCache.get({ instance, digest, onWithheld: (why) => (withheld = why) }, call.lentSignal);
      } catch (error) {
        failing(witness.bind(null, call, instance), kind, [digest])(error);
      }
      witness(call, instance, [{ kind, digest, code: result ? Code.OK : Code.NOT_FOUND, result, withheld }]);
      if (!result) return new StatusReply(Code.NOT_FOUND, `action ${formatDigest(digest)} has no cached result`);
      if (!blobs || !wantsInlining(request)) return result.bytesWithoutOrigin;
      const plain = withoutOrigin(result.message);
      const inlined = await inlineRequested(blobs, plain, digest.fn, request);
      return inlined === plain ? result.bytesWithoutOrigin : toBinary(ActionResultSchema, inlined);
    }),

    updateActionResult: withCodec(UPDATE_RESULT_CODEC, async (request, call) => {
      const key = parseActionKey(request);
      const { actionResult } = request;
      if (!actionResult) throw invalidArgument('action_result', 'a result is required');
      const kind = RequestKind.WRITE_RESULT;
      const report = witness.bind(null, call, key.instance);
      const origin = { caller: call.visit.caller, invocation: call.invocation, at: clock.now() };
      const result = withOrigin(actionResult, origin);
      await caches(key.instance)
        .actionCache.put(key, result, call.lentSignal)
        .catch(failing(report, kind, [key.digest]));
      report([{ kind, digest: key.digest, code: Code.OK, sent: call.visit.bytesIn, result }]);
      return result.bytesWithoutOrigin;
    }),
  });
}

export function parseActionKey(
  request: Pick<UpdateActionResultRequest, 'instanceName' | 'actionDigest' | 'digestFunction'>,
): ActionKey {
  return {
    instance: parseInstanceName(request.instanceName),
    digest: parseDigest(request.actionDigest, 'action_digest', parseDigestFunction(request.digestFunction)),
  };
}
