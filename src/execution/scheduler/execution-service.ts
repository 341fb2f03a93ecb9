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
import { measureExecution } from './execution-times.ts';
import { isAbandoned, type OperationRecord, toOperation } from './operation-record.ts';
import type { WatchedOperation } from './operation-watcher.ts';
import type { SchedulerPool } from './pool.ts';
import { toRequester } from './requester.ts';
import { submitExecution } from './submit-execution.ts';

/** Describes a call that waits for an operation. A WaitExecution call has only `calledAt`. */
interface StreamOptions {
  readonly calledAt: number;
  readonly request?: ExecuteRequest;
  /** How the look-up in the action cache went. */
  readonly lookup?: Pick<CacheRequest, 'missReason' | 'skipCacheLookup'>;
  /** Called if the call ends before the operation's state has been loaded. */
  readonly onUnseen?: () => void;
}

/**
 * Implements the Remote Execution API's `Execution` service, and reports each execution's outcome to `observer`.
 * `pools` finds the job queue and the workers that serve an instance.
 */
export function createExecutionService(pools: InstanceLookup<SchedulerPool>, observer: RequestObserver): RpcService {
  /** A client may call WaitExecution on an operation that it has already seen complete. Each is reported only once. */
  const reportedIds = new LRUCache<string, true>({ max: 10_000 });
  /** Reports a call that has ended. Without a `response`, it ended before its operation did. */
  const reportExecution = (
    call: ServerCall,
    record: OperationRecord,
    { calledAt, lookup }: StreamOptions,
    response?: ExecuteResponse,
  ): void => {
    // A cache hit was already reported, as a read of the action cache.
    if (response?.cachedResult || observer === NO_OBSERVER || reportedIds.has(record.id)) return;
    if (response) reportedIds.set(record.id, true);
    const result = response?.result;
    const period = { start: calledAt, end: pools(record.instance).scheduler.clock.now() };
    const request: CacheRequest = {
      kind: RequestKind.EXECUTE,
      digest: parseDigestText(record.action_digest, 'action_digest'),
      // A call that ends early is reported as cancelled, although the action may go on running.
      code: response ? (response.status?.code ?? Code.OK) : Code.CANCELLED,
      result: result && EncodedResult.encode(result),
      execution: measureExecution(record, period, result?.executionMetadata),
      ...lookup,
    };
    observer(call, record.instance, [request]);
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

  /** Yields an operation's encoded updates, and reports the call just before the last one, or when it ends early. */
  async function* streamOperation(
    operation: WatchedOperation,
    call: ServerCall,
    options: StreamOptions,
  ): AsyncGenerator<Uint8Array> {
    const { request, onUnseen } = options;
    const { watcher, scheduler } = pools(operation.instance);
    let seen: OperationRecord | undefined;
    let last: { record: OperationRecord; encoded: Uint8Array } | undefined;
    try {
      for await (const record of watcher.watch(operation, call, { quietUpdateMs: scheduler.policy.quietUpdateMs })) {
        seen = record;
        let { response } = record;
        if (response) {
          // The protocol tells a client whose WaitExecution gets NOT_FOUND to call Execute again.
          if (!request && isAbandoned(record)) throw abandonedError(record);
          const stored = fromBinary(ExecuteResponseSchema, response);
          reportExecution(call, record, options, stored);
          const adapted = await adaptResponse(record, stored, request);
          if (adapted) response = toBinary(ExecuteResponseSchema, adapted);
        }
        // A quiet update repeats the last record, which need not be encoded again.
        if (record !== last?.record) {
          last = { record, encoded: toBinary(OperationSchema, toOperation({ ...record, response })) };
        }
        yield last.encoded;
      }
    } finally {
      if (!seen) onUnseen?.();
      // A WaitExecution call that leaves early counts only if it is the build's own, and not an onlooker's.
      else if (!seen.response && (request || seen.invocation_id === call.invocation))
        reportExecution(call, seen, options);
    }
  }

  return defineService(Execution, {
    execute: withCodec(createEncodedReplyCodec(ExecuteRequestSchema), async function* (request, call) {
      const key = parseActionKey(request, call.context.identity.scope);
      const { instance, digest } = key;
      const { skipCacheLookup } = request;
      const report = observer.bind(null, call, instance);
      let missReason: MissReason | undefined;
      const { scheduler } = pools(instance);
      const calledAt = scheduler.clock.now();
      const operation = await submitExecution(scheduler, {
        key: { ...key, onMiss: (reason) => (missReason = reason) },
        onHit: (result) => report([{ kind: RequestKind.READ_RESULT, digest, code: Code.OK, result }]),
        skipCacheLookup,
        priority: request.executionPolicy?.priority ?? 0,
        requester: toRequester(call.requestMetadata, call.context.caller),
        signal: call.signal,
      }).catch(reportAndRethrow(report, RequestKind.EXECUTE, [digest]));
      const lookup = { missReason, skipCacheLookup };
      const onUnseen = (): void => report([{ kind: RequestKind.EXECUTE, digest, code: Code.CANCELLED, ...lookup }]);
      yield* streamOperation(operation, call, { calledAt, request, lookup, onUnseen });
    }),

    waitExecution: withCodec(createEncodedReplyCodec(WaitExecutionRequestSchema), async function* ({ name }, call) {
      const { scheduler, operations } = pools(parseScopedName(name, 'name').instance);
      const calledAt = scheduler.clock.now();
      yield* streamOperation(await operations.get(name), call, { calledAt });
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
