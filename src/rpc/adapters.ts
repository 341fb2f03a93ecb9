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
import type { AnyHandler } from './service.ts';
import { toGrpcStatus } from './status.ts';

type Reply = MessageInitShape<DescMessage>;

export interface AdapterOptions {
  /** How long a caller may leave a stream waiting, for its next message or for room to send one. */
  stallTimeoutMs: number;
  clock: Clock;
  log: Logger;
}

export interface Route {
  readonly method: DescMethod;
  readonly handler: AnyHandler;
  readonly instanceOf: ((request: unknown) => string) | undefined;
}

type Incoming = grpc.ServerReadableStream<Buffer, Buffer> | grpc.ServerDuplexStream<Buffer, Buffer>;
type Outgoing = grpc.ServerWritableStream<Buffer, Buffer> | grpc.ServerDuplexStream<Buffer, Buffer>;

/** A handler in the shape that grpc-js calls, and grpc-js's name for that shape. */
export function adapt(
  { method, handler, instanceOf }: Route,
  options: AdapterOptions,
): [type: string, adapter: grpc.UntypedHandleCall] {
  const decode = (bytes: Buffer): unknown => decodeMessage(method.input, bytes, 'request');

  /** A call's only message or its first, which is where it names its instance. */
  const decodeFirst = (bytes: Buffer, { visit }: Call): unknown => {
    visit.reserve(bytes.length);
    const request = decode(bytes);
    if (instanceOf) visit.admitTo(() => instanceOf(request));
    return request;
  };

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

  async function* receive(raw: Incoming, call: Call): AsyncGenerator<unknown> {
    using stalls = new StallTimer(options.clock, options.stallTimeoutMs, () => raw.destroy(stalled(options)));
    // A handler may answer without taking the rest, and so never come back here.
    raw.once('cancelled', () => stalls[Symbol.dispose]());
    const messages = raw.iterator({ destroyOnReturn: false });
    try {
      for (let isFirst = true; ; isFirst = false) {
        const next = await stalls.guard(messages.next());
        if (next.done) return;
        yield isFirst ? decodeFirst(next.value, call) : decode(next.value);
      }
    } catch (error) {
      throw raw.cancelled ? call.signal.reason : error;
    }
  }

  const stream = async (raw: Outgoing, call: Call, input: () => unknown): Promise<void> => {
    using stalls = new StallTimer(options.clock, options.stallTimeoutMs, () => call.abort(stalled(options)));
    try {
      for await (const reply of handler(input(), call) as AsyncIterable<Reply>) {
        await stalls.guard(send(raw, encode(method.output, reply), call.signal));
        call.signal.throwIfAborted();
      }
      raw.end(call.trailers);
    } catch (error) {
      raw.emit('error', failure(error));
    }
  };

  const unary: grpc.handleUnaryCall<Buffer, Buffer> = (raw, callback) => {
    const call = new Call(raw);
    return answer(call, () => decodeFirst(raw.request, call), callback);
  };

  const clientStream: grpc.handleClientStreamingCall<Buffer, Buffer> = (raw, callback) => {
    const call = new Call(raw);
    return answer(call, () => receive(raw, call), callback);
  };

  const serverStream: grpc.handleServerStreamingCall<Buffer, Buffer> = (raw) => {
    const call = new Call(raw);
    return stream(raw, call, () => decodeFirst(raw.request, call));
  };

  const bidi: grpc.handleBidiStreamingCall<Buffer, Buffer> = (raw) => {
    const call = new Call(raw);
    return stream(raw, call, () => receive(raw, call));
  };

  switch (method.methodKind) {
    case 'unary':
      return ['unary', unary];
    case 'client_streaming':
      return ['clientStream', clientStream];
    case 'server_streaming':
      return ['serverStream', serverStream];
    case 'bidi_streaming':
      return ['bidi', bidi];
  }
}

function stalled({ stallTimeoutMs }: AdapterOptions): KilnError {
  const message = `the stream made no progress for ${formatDuration(stallTimeoutMs)} (the limit idle-transfer)`;
  return new KilnError(Code.DEADLINE_EXCEEDED, message);
}
