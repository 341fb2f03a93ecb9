import type { DescMethod } from '@bufbuild/protobuf';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { type AccessRule, type AdmissionControl, RequestContext } from '../admission/request-context.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import type { ResponseStream } from '../http2/stream.ts';
import { ServerCall } from './call.ts';
import type { StallLimit } from './call-timers.ts';
import type { MessageLimit } from './framing.ts';
import { GrpcRequestInfo, type Peer } from './peer.ts';
import { ServerStream } from './server-stream.ts';
import type { CodecHandler } from './service.ts';
import { StatusReply } from './status.ts';

export interface MethodRule {
  readonly rule: AccessRule;
  /** Reads the instance from the request, or from a stream's first message. */
  readonly getInstance?: (request: unknown) => string;
}

/** One method, and all that serving it takes. */
export interface MethodRoute extends CodecHandler, Partial<MethodRule>, MessageLimit, StallLimit {
  readonly method: DescMethod;
  /** `Service/Method`. */
  readonly label: string;
  readonly admission: AdmissionControl;
  readonly log: Logger;
}

/**
 * Takes a call through the gate to its handler. One that is refused is answered with none of its messages decoded.
 * Each step is awaited only if it has to wait, since an `await` is a noticeable part of a small call's cost.
 */
export async function serveCall(
  route: MethodRoute,
  http2: ResponseStream,
  headers: RequestHeaders,
  peer: Peer,
): Promise<void> {
  const { method, handler, log } = route;
  const { methodKind: kind } = method;
  const stream = new ServerStream(http2, headers, route);
  const context = new RequestContext(route.admission, route.label, route.rule, new GrpcRequestInfo(headers, peer));
  const call = new ServerCall(stream, context);
  try {
    const admitted = context.admit();
    if (admitted) await admitted;

    let input: unknown;
    if (kind === 'unary' || kind === 'server_streaming') {
      const readable = stream.whenReadable();
      if (readable) await readable;
      input = receiveRequest(route, stream, context, true);
      if (input === undefined) throw invalidArgument('request', 'the call has no message');
      stream.stopReceiving();
    } else input = new RequestStream(route, stream, context);

    const output = handler(input, call);
    if (kind === 'unary' || kind === 'client_streaming') {
      const reply = output instanceof Promise ? await output : output;
      if (reply instanceof StatusReply) return stream.endWithStatus(reply);
      sendReply(route, stream, context, reply);
    } else {
      for await (const reply of output as AsyncIterable<unknown>) {
        if (!sendReply(route, stream, context, reply)) await stream.whenWritable();
      }
    }
    stream.succeed(call.trailers);
  } catch (thrown) {
    const error = KilnError.from(thrown);
    if (error.code === Code.INTERNAL) log.error({ method: method.name, err: thrown }, 'a call failed');
    else log.debug({ method: method.name, code: Code[error.code] }, error.message);
    stream.fail(error);
  }
}

/** Returns the next request, or undefined after the last. The first is where a call names its instance. */
function receiveRequest(
  { codec, getInstance }: MethodRoute,
  stream: ServerStream,
  context: RequestContext,
  isFirst: boolean,
): unknown {
  const bytes = stream.receive();
  if (!bytes) return undefined;
  context.bytesIn += bytes.length;
  const request = codec.decode(bytes);
  if (isFirst && getInstance) context.authorizeInstance(() => getInstance(request));
  return request;
}

/** Returns false if the next reply should wait. */
function sendReply({ codec }: MethodRoute, stream: ServerStream, context: RequestContext, reply: unknown): boolean {
  const parts = codec.encode(reply);
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  context.bytesOut += length;
  return stream.send(parts, length);
}

/** The requests of a call that streams them. An async generator would make several promises for each. */
class RequestStream implements AsyncIterableIterator<unknown> {
  readonly #route: MethodRoute;
  readonly #stream: ServerStream;
  readonly #context: RequestContext;
  #isFirst = true;

  constructor(route: MethodRoute, stream: ServerStream, context: RequestContext) {
    this.#route = route;
    this.#stream = stream;
    this.#context = context;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<unknown>> {
    for (let readable = this.#stream.whenReadable(); readable; readable = this.#stream.whenReadable()) await readable;
    const value = receiveRequest(this.#route, this.#stream, this.#context, this.#isFirst);
    this.#isFirst = false;
    return value === undefined ? { done: true, value } : { done: false, value };
  }
}
