import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { parseActionKey } from '../cache/action-cache-service.ts';
import { type InlineRequest, inlineRequested, wantsInlining } from '../cache/inlining.ts';
import { formatScopedName } from '../core/resource-name.ts';
import { ExecuteResponseSchema, Execution } from '../proto/reapi.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { ActionKey } from '../storage/action-cache.ts';
import { admit } from './admission.ts';
import { type OperationRecord, toOperation } from './operation-record.ts';
import type { Queue } from './queue.ts';
import { requesterOf } from './requester.ts';
import type { Scheduler } from './scheduler.ts';
import { watchOperation } from './watching.ts';

export function executionService(scheduler: Scheduler, queue: Queue): Service {
  const withInlined = async (
    record: OperationRecord,
    key: ActionKey,
    request: InlineRequest,
  ): Promise<OperationRecord> => {
    if (!record.response || !wantsInlining(request)) return record;
    const response = fromBinary(ExecuteResponseSchema, record.response);
    if (response.result)
      await inlineRequested(scheduler.caches(key.instance).blobs, response.result, key.digest.fn, request);
    return { ...record, response: toBinary(ExecuteResponseSchema, response) };
  };

  return defineService(Execution, {
    async *execute(request, call) {
      const { signal } = call;
      const key = parseActionKey(request);
      const id = await admit(scheduler, queue, {
        key,
        skipCacheLookup: request.skipCacheLookup,
        priority: request.executionPolicy?.priority ?? 0,
        requester: requesterOf(call.requestMetadata, call.caller),
        signal,
      });
      for await (const record of watchOperation(scheduler, formatScopedName(key.instance, id), { signal })) {
        yield toOperation(await withInlined(record, key, request));
      }
    },

    async *waitExecution({ name }, { signal }) {
      for await (const record of watchOperation(scheduler, name, { signal })) yield toOperation(record);
    },
  });
}
