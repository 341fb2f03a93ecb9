import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { parseActionKey } from '../cache/action-cache-service.ts';
import { type InlineRequest, inlineRequested, wantsInlining } from '../cache/inlining.ts';
import type { Instances } from '../core/instances.ts';
import { formatScopedName, parseScopedName } from '../core/resource-name.ts';
import { ExecuteResponseSchema, Execution } from '../proto/reapi.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { ActionKey } from '../storage/action-cache.ts';
import { admit } from './admission.ts';
import { type OperationRecord, toOperation } from './operation-record.ts';
import type { Pool } from './pool.ts';
import { requesterOf } from './requester.ts';
import { watchOperation } from './watching.ts';

export function executionService(pools: Instances<Pool>): Service {
  const withInlined = async (
    record: OperationRecord,
    key: ActionKey,
    request: InlineRequest,
  ): Promise<OperationRecord> => {
    if (!record.response || !wantsInlining(request)) return record;
    const response = fromBinary(ExecuteResponseSchema, record.response);
    if (response.result)
      await inlineRequested(
        pools(key.instance).scheduler.caches(key.instance).blobs,
        response.result,
        key.digest.fn,
        request,
      );
    return { ...record, response: toBinary(ExecuteResponseSchema, response) };
  };

  return defineService(Execution, {
    async *execute(request, call) {
      const { signal } = call;
      const key = parseActionKey(request);
      const { scheduler, queue } = pools(key.instance);
      const id = await admit(scheduler, queue, {
        key,
        skipCacheLookup: request.skipCacheLookup,
        priority: request.executionPolicy?.priority ?? 0,
        requester: requesterOf(call.requestMetadata, call.visit.caller),
        signal,
      });
      for await (const record of watchOperation(scheduler, formatScopedName(key.instance, id), { signal })) {
        yield toOperation(await withInlined(record, key, request));
      }
    },

    async *waitExecution({ name }, { signal }) {
      const { scheduler } = pools(parseScopedName(name, 'name').instance);
      for await (const record of watchOperation(scheduler, name, { signal })) yield toOperation(record);
    },
  });
}
