import { toBinary } from '@bufbuild/protobuf';
import type { Clock } from '../../lib/clock.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { formatDigest, parseDigest } from '../../protocol/digest.ts';
import { parseDigestFunction } from '../../protocol/digest-function.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { ActionCache, ActionResultSchema, type UpdateActionResultRequest } from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { Scope } from '../../protocol/scope.ts';
import { GET_RESULT_CODEC, UPDATE_RESULT_CODEC } from '../../protocol/wire/action-cache-codecs.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';
import { defineService, type RpcService, StatusReply, withCodec } from '../../transport/grpc/service.ts';
import type { ActionKey, MissReason } from '../storage/action-cache.ts';
import type { InstanceCache } from './cache.ts';
import { inlineRequested, wantsInlining } from './inlining.ts';
import { withOrigin, withoutOrigin } from './provenance.ts';
import { RequestKind, type RequestObserver, reportAndRethrow } from './request-observer.ts';

/**
 * Creates the ActionCache service. An instance that only forwards to another server's action cache has no `blobs`, and
 * so cannot inline outputs.
 */
export function createActionCacheService(
  caches: InstanceLookup<Pick<InstanceCache, 'actionCache'> & Partial<InstanceCache>>,
  { observer, clock }: { observer: RequestObserver; clock: Clock },
): RpcService {
  return defineService(ActionCache, {
    getActionResult: withCodec(GET_RESULT_CODEC, async (request, call) => {
      const instance = parseInstanceName(request.instanceName);
      // The codec leaves the digest encoded, so `readDigest` parses it from the request's bytes.
      const digest = readDigest(request.actionDigest, 'action_digest', parseDigestFunction(request.digestFunction));
      const { blobs, actionCache } = caches(instance);
      const kind = RequestKind.READ_RESULT;
      let missReason: MissReason | undefined;
      let result: EncodedResult | undefined;
      try {
        // `pooledSignal` is a cheaper abort signal, which is valid only until this handler returns.
        result = await actionCache.get(
          { instance, digest, scope: call.context.identity.scope, onMiss: (reason) => (missReason = reason) },
          call.pooledSignal,
        );
      } catch (error) {
        observer(call, instance, [{ kind, digest, code: KilnError.from(error).code }]);
        throw error;
      }
      observer(call, instance, [{ kind, digest, code: result ? Code.OK : Code.NOT_FOUND, result, missReason }]);
      if (!result) return new StatusReply(Code.NOT_FOUND, `action ${formatDigest(digest)} has no cached result`);
      // A stored result has an extra field, its origin, which says who wrote it and when. Clients never receive it.
      if (!blobs || !wantsInlining(request)) return result.bytesWithoutOrigin;
      const plain = withoutOrigin(result.message);
      const inlined = await inlineRequested(blobs, plain, digest.fn, request);
      return inlined === plain ? result.bytesWithoutOrigin : toBinary(ActionResultSchema, inlined);
    }),

    updateActionResult: withCodec(UPDATE_RESULT_CODEC, async (request, call) => {
      const key = parseActionKey(request, call.context.identity.scope);
      const { actionResult } = request;
      if (!actionResult) throw invalidArgument('action_result', 'a result is required');
      const kind = RequestKind.WRITE_RESULT;
      const report = observer.bind(null, call, key.instance);
      const origin = { caller: call.context.caller, invocation: call.invocation, at: clock.now() };
      const result = withOrigin(actionResult, origin);
      await caches(key.instance)
        .actionCache.put(key, result, call.pooledSignal)
        .catch(reportAndRethrow(report, kind, [key.digest]));
      // `sent` counts the bytes transferred in either direction, which here are those of the request.
      report([{ kind, digest: key.digest, code: Code.OK, sent: call.context.bytesIn, result }]);
      return result.bytesWithoutOrigin;
    }),
  });
}

export function parseActionKey(
  request: Pick<UpdateActionResultRequest, 'instanceName' | 'actionDigest' | 'digestFunction'>,
  scope: Scope | undefined,
): ActionKey {
  return {
    instance: parseInstanceName(request.instanceName),
    digest: parseDigest(request.actionDigest, 'action_digest', parseDigestFunction(request.digestFunction)),
    scope,
  };
}
