import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { parseActionKey } from '../../cache/services/action-cache-service.ts';
import { inlineRequested, wantsInlining } from '../../cache/services/inlining.ts';
import {
  type CacheRequest,
  NO_OBSERVER,
  RequestKind,
  type RequestObserver,
  reportAndRethrow,
} from '../../cache/services/request-observer.ts';
import type { MissReason } from '../../cache/storage/action-cache.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { OperationSchema } from '../../protocol/proto/operations.ts';
import {
  type ExecuteRequest,
  ExecuteRequestSchema,
  type ExecuteResponse,
  ExecuteResponseSchema,
  Execution,
  WaitExecutionRequestSchema,
} from '../../protocol/proto/reapi.ts';
import { formatScopedName, parseDigestText, parseScopedName } from '../../protocol/resource-name.ts';
import { createEncodedReplyCodec } from '../../protocol/wire/codec.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService, withCodec } from '../../transport/grpc/service.ts';
import { isBuildTool, toFinalResponse } from './build-tools.ts';
import { isAbandoned, type OperationRecord, toOperation } from './operation-record.ts';
import type { WatchedOperation } from './operation-watcher.ts';
import type { SchedulerPool } from './pool.ts';
import { toRequester } from './requester.ts';
import { submitExecution } from './submit-execution.ts';

/** How an Execute call's look-up in the action cache went. A WaitExecution call does not know. */
type LookupFacts = Pick<CacheRequest, 'missReason' | 'skipCacheLookup'>;

/**
 * Implements the Remote Execution API's `Execution` service, and reports each execution's outcome to `observer`.
 * `pools` finds the job queue and the workers that serve an instance.
 */
export function createExecutionService(pools: InstanceLookup<SchedulerPool>, observer: RequestObserver): RpcService {
  /** A client may call WaitExecution on an operation that it has already seen complete. Each is reported only once. */
  const reportedIds = new LRUCache<string, true>({ max: 10_000 });
  const reportCompletion = (
    call: ServerCall,
    record: OperationRecord,
    { result, status, cachedResult }: ExecuteResponse,
    lookup: LookupFacts,
  ): void => {
    // A cache hit was already reported, as a read of the action cache.
    if (cachedResult || observer === NO_OBSERVER || reportedIds.has(record.id)) return;
    reportedIds.set(record.id, true);
    const digest = parseDigestText(record.action_digest, 'action_digest');
    const outcome = { code: status?.code ?? Code.OK, result: result && EncodedResult.encode(result) };
    observer(call, record.instance, [{ kind: RequestKind.EXECUTE, digest, ...outcome, ...lookup }]);
  };

  /** Returns the response as this caller should get it, or undefined if that is the stored one. */
  const adaptResponse = async (
    record: OperationRecord,
    stored: ExecuteResponse,
    request: ExecuteRequest | undefined,
  ): Promise<ExecuteResponse | undefined> => {
    // A caller that still wants an abandoned operation is right to execute it again.
    const final = isBuildTool(record.tool_name) && !isAbandoned(record) ? toFinalResponse(stored) : undefined;
    if (!stored.result || !request || !wantsInlining(request)) return final;
    const { blobs } = pools(record.instance).scheduler.caches(record.instance);
    const { fn } = parseDigestText(record.action_digest, 'action_digest');
    return { ...(final ?? stored), result: await inlineRequested(blobs, stored.result, fn, request) };
  };

  /** Yields an operation's encoded updates, and calls `onDone` just before the last. Only Execute has a `request`. */
  async function* streamOperation(
    operation: WatchedOperation,
    call: ServerCall,
    { request, onDone }: { request?: ExecuteRequest; onDone: () => LookupFacts },
  ): AsyncGenerator<Uint8Array> {
    const { watcher, scheduler } = pools(operation.instance);
    let last: { record: OperationRecord; encoded: Uint8Array } | undefined;
    for await (const record of watcher.watch(operation, call, { quietUpdateMs: scheduler.policy.quietUpdateMs })) {
      let { response } = record;
      if (response) {
        // The protocol tells a client whose WaitExecution gets NOT_FOUND to call Execute again.
        if (!request && isAbandoned(record)) throw abandonedError(record);
        const stored = fromBinary(ExecuteResponseSchema, response);
        reportCompletion(call, record, stored, onDone());
        const adapted = await adaptResponse(record, stored, request);
        if (adapted) response = toBinary(ExecuteResponseSchema, adapted);
      }
      // A quiet update repeats the last record, which need not be encoded again.
      if (record !== last?.record) {
        last = { record, encoded: toBinary(OperationSchema, toOperation({ ...record, response })) };
      }
      yield last.encoded;
    }
  }

  return defineService(Execution, {
    execute: withCodec(createEncodedReplyCodec(ExecuteRequestSchema), async function* (request, call) {
      const key = parseActionKey(request);
      const { instance, digest } = key;
      const { skipCacheLookup } = request;
      const report = observer.bind(null, call, instance);
      let missReason: MissReason | undefined;
      const operation = await submitExecution(pools(instance).scheduler, {
        key: { ...key, onMiss: (reason) => (missReason = reason) },
        onHit: (result) => report([{ kind: RequestKind.READ_RESULT, digest, code: Code.OK, result }]),
        skipCacheLookup,
        priority: request.executionPolicy?.priority ?? 0,
        requester: toRequester(call.requestMetadata, call.context.caller),
        signal: call.signal,
      }).catch(reportAndRethrow(report, RequestKind.EXECUTE, [digest]));
      let isDone = false;
      const onDone = (): LookupFacts => {
        isDone = true;
        return { missReason, skipCacheLookup };
      };
      try {
        yield* streamOperation(operation, call, { request, onDone });
      } finally {
        // The call ended before the operation did. It is reported as cancelled, although the action may go on running.
        if (!isDone) report([{ kind: RequestKind.EXECUTE, digest, code: Code.CANCELLED, missReason, skipCacheLookup }]);
      }
    }),

    waitExecution: withCodec(createEncodedReplyCodec(WaitExecutionRequestSchema), async function* ({ name }, call) {
      const operation = await pools(parseScopedName(name, 'name').instance).operations.get(name);
      yield* streamOperation(operation, call, { onDone: () => ({}) });
    }),
  });
}

function abandonedError({ instance, id }: OperationRecord): KilnError {
  const name = quote(formatScopedName(instance, id));
  return new KilnError(
    Code.NOT_FOUND,
    `the operation ${name} was cancelled because its caller stopped waiting; call Execute again`,
  );
}
