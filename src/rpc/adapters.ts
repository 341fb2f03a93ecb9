import type { DescMessage, DescMethod, MessageInitShape } from '@bufbuild/protobuf';
import type * as grpc from '@grpc/grpc-js';
import type { Clock } from '../core/clock.ts';
import { Code, KilnError } from '../core/errors.ts';
import { decodeMessage } from '../core/messages.ts';
import { StallTimer } from '../core/stall-timer.ts';
import { send } from '../core/streams.ts';
import { formatDuration } from '../core/units.ts';
import type { Logger } from '../telemetry/log.ts';
import { Call } from './call.ts';
import { encode } from './encoding.ts';
import { type AnyHandler, methodPath } from './service.ts';
import { toGrpcStatus } from './status.ts';

type Reply = MessageInitShape<DescMessage>;

export interface AdapterOptions {
  /** How long a caller may leave a stream waiting, for its next message or for room to send one. */
  stallTimeoutMs: number;
  clock: Clock;
  log: Logger;
}

/** A handler in the shape that grpc-js calls, and grpc-js's name for that shape. */
export function adapt(
  method: DescMethod,
  handler: AnyHandler,
  options: AdapterOptions,
): [type: string, adapter: grpc.UntypedHandleCall] {
  const decode = (bytes: Buffer): unknown => decodeMessage(method.input, bytes, 'request');

  const failure = (thrown: unknown): grpc.StatusObject => {
    const error = KilnError.from(thrown);
    if (error.code === Code.INTERNAL) options.log.error({ method: method.name, err: thrown }, 'a call failed');
    else options.log.debug({ method: method.name, code: Code[error.code] }, error.message);
    return toGrpcStatus(error);
  };

  const answer = async (call: Call, input: () => unknown, callback: grpc.sendUnaryData<Buffer>): Promise<void> => {
    try {
      callback(null, encode(method.output, (await handler(input(), call)) as Reply), call.trailers);
    } catch (error) {
      callback(failure(error));
    }
  };

  const unary: grpc.handleUnaryCall<Buffer, Buffer> = (raw, callback) =>
    answer(new Call(raw), () => decode(raw.request), callback);

  const clientStream: grpc.handleClientStreamingCall<Buffer, Buffer> = async (raw, callback) => {
    const call = new Call(raw);
    using stalls = new StallTimer(options.clock, options.stallTimeoutMs, () => raw.destroy(stalled(options)));
    await answer(call, () => receive(raw, call, stalls), callback);
  };

  async function* receive(
    raw: grpc.ServerReadableStream<Buffer, Buffer>,
    call: Call,
    stalls: StallTimer,
  ): AsyncGenerator<unknown> {
    const messages = raw.iterator({ destroyOnReturn: false });
    try {
      for (;;) {
        const next = await stalls.guard(messages.next());
        if (next.done) return;
        yield decode(next.value);
      }
    } catch (error) {
      throw raw.cancelled ? call.signal.reason : error;
    }
  }

  const serverStream: grpc.handleServerStreamingCall<Buffer, Buffer> = async (raw) => {
    const call = new Call(raw);
    using stalls = new StallTimer(options.clock, options.stallTimeoutMs, () => call.abort(stalled(options)));
    try {
      for await (const reply of handler(decode(raw.request), call) as AsyncIterable<Reply>) {
        await stalls.guard(send(raw, encode(method.output, reply), call.signal));
        call.signal.throwIfAborted();
      }
      raw.end(call.trailers);
    } catch (error) {
      raw.emit('error', failure(error));
    }
  };

  switch (method.methodKind) {
    case 'unary':
      return ['unary', unary];
    case 'client_streaming':
      return ['clientStream', clientStream];
    case 'server_streaming':
      return ['serverStream', serverStream];
    default:
      throw new Error(`${methodPath(method)}: ${method.methodKind} methods are not supported`);
  }
}

function stalled({ stallTimeoutMs }: AdapterOptions): KilnError {
  const message = `the stream made no progress for ${formatDuration(stallTimeoutMs)} (the limit idle-transfer)`;
  return new KilnError(Code.DEADLINE_EXCEEDED, message);
}
