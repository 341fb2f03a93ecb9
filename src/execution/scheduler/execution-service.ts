import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { parseActionKey } from '../../cache/services/action-cache-service.ts';
import { type InlineRequest, inlineRequested, wantsInlining } from '../../cache/services/inlining.ts';
import { type CacheRequest, failing, NO_WITNESS, RequestKind, type Witness } from '../../cache/services/witness.ts';
import type { ActionKey, Withheld } from '../../cache/storage/action-cache.ts';
import { Code } from '../../lib/errors.ts';
import type { Instances } from '../../protocol/instances.ts';
import { ExecuteResponseSchema, Execution } from '../../protocol/proto/reapi.ts';
import { formatScopedName, parseDigestText, parseScopedName } from '../../protocol/resource-name.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import { admit } from './admission.ts';
import { type OperationRecord, toOperation } from './operation-record.ts';
import type { Pool } from './pool.ts';
import { requesterOf } from './requester.ts';
import { watchOperation } from './watching.ts';

export function executionService(pools: Instances<Pool>, witness: Witness): Service {
  /** A client may wait again for an operation whose end it has had. */
  const reported = new LRUCache<string, true>({ max: 10_000 });
  const reportEnd = (call: Call, record: OperationRecord, lookup: Pick<CacheRequest, 'withheld' | 'forced'>): void => {
    if (!record.response || witness === NO_WITNESS || reported.has(record.id)) return;
    reported.set(record.id, true);
    const { result, status, cachedResult } = fromBinary(ExecuteResponseSchema, record.response);
    if (cachedResult) return;
    const digest = parseDigestText(record.action_digest, 'action_digest');
    witness(call, record.instance, [
      {
        kind: RequestKind.EXECUTE,
        digest,
        code: status?.code ?? Code.OK,
        result: result && EncodedResult.encode(result),
        ...lookup,
      },
    ]);
  };

  const withInlined = async (
    record: OperationRecord,
    key: ActionKey,
    request: InlineRequest,
  ): Promise<OperationRecord> => {
    if (!record.response || !wantsInlining(request)) return record;
    const response = fromBinary(ExecuteResponseSchema, record.response);
    const { blobs } = pools(key.instance).scheduler.caches(key.instance);
    response.result &&= await inlineRequested(blobs, response.result, key.digest.fn, request);
    return { ...record, response: toBinary(ExecuteResponseSchema, response) };
  };

  return defineService(Execution, {
    async *execute(request, call) {
      const { signal } = call;
      const key = parseActionKey(request);
      const { scheduler, queue } = pools(key.instance);
      const { instance, digest } = key;
      const report = witness.bind(null, call, instance);
      let withheld: Withheld | undefined;
      const id = await admit(scheduler, queue, {
        key: { ...key, onWithheld: (why) => (withheld = why) },
        onHit: (result) => report([{ kind: RequestKind.READ_RESULT, digest, code: Code.OK, result }]),
        skipCacheLookup: request.skipCacheLookup,
        priority: request.executionPolicy?.priority ?? 0,
        requester: requesterOf(call.requestMetadata, call.visit.caller),
        signal,
      }).catch(failing(report, RequestKind.EXECUTE, [digest]));
      let isDone = false;
      try {
        for await (const record of watchOperation(scheduler, formatScopedName(key.instance, id), { signal })) {
          isDone = record.response !== null;
          reportEnd(call, record, { withheld, forced: request.skipCacheLookup });
          yield toOperation(await withInlined(record, key, request));
        }
      } finally {
        if (!isDone)
          report([
            { kind: RequestKind.EXECUTE, digest, code: Code.CANCELLED, withheld, forced: request.skipCacheLookup },
          ]);
      }
    },

    async *waitExecution({ name }, call) {
      const { scheduler } = pools(parseScopedName(name, 'name').instance);
      for await (const record of watchOperation(scheduler, name, { signal: call.signal })) {
        reportEnd(call, record, {});
        yield toOperation(record);
      }
    },
  });
}
