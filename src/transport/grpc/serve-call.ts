import type { DescMethod } from '@bufbuild/protobuf';
import { waitForPacedTurn } from '../../lib/async/pacing.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import type { DedicatedClassName } from '../admission/allowances.ts';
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

/** The access rule of a gRPC method, and how to find a call's instance and its traffic class. */
export interface MethodRule {
  readonly rule: AccessRule;
  /** Reads the instance name from the request, or from the first request of a stream. */
  readonly getInstance?: (request: unknown) => string;
  /** The traffic class of a method whose calls stay open. The start and the end of such a call are paced. */
  readonly trafficClass?: DedicatedClassName;
  /** Finds that class from the first request, for a method of which only some calls stay open. */
  readonly findTrafficClass?: (request: unknown) => DedicatedClassName | undefined;
}

/** Everything that is needed to serve one method. */
export interface MethodRoute extends CodecHandler, Partial<MethodRule>, MessageLimit, StallLimit {
  readonly method: DescMethod;
  /** The name for metrics and the log: `Service/Method`. */
  readonly label: string;
  readonly admission: AdmissionControl;
  readonly log: Logger;
}

/**
 * Serves one call: admits it, decodes its requests, runs its handler, and sends the replies and the status. A call that
 * is not admitted has none of its messages decoded. The returned promise never rejects.
 *
 * Each step is awaited only if it really has to wait, because an `await` is a noticeable part of a small call's cost.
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
    // `admit` throws or rejects to refuse the call. It returns a promise only if it has to wait.
    const admitted = context.admit(route.trafficClass);
    if (admitted) await admitted;

    let input: unknown;
    if (kind === 'unary' || kind === 'server_streaming') {
      const readable = stream.whenReadable();
      if (readable) await readable;
      const isFirst = true;
      input = receiveRequest(route, stream, context, isFirst);
      if (input === undefined) throw invalidArgument('request', 'the call has no message');
      stream.stopReceiving();
    } else input = new RequestStream(route, stream, context);

    if (route.trafficClass !== undefined) {
      await waitForPacedTurn();
      // A call that ended while it waited is never started. From here on, its end is paced too.
      if (stream.endReason) throw stream.endReason;
      stream.isPaced = true;
    }
    const output = handler(input, call);
    if (kind === 'unary' || kind === 'client_streaming') {
      const reply = output instanceof Promise ? await output : output;
      // A handler returns a `StatusReply` for an expected failure, such as a cache miss, which is cheaper than a throw.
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
    // INTERNAL means a fault in the server. Other codes are ordinary outcomes, which the client is told about.
    if (error.code === Code.INTERNAL) log.error({ method: method.name, err: thrown }, 'a call failed');
    else log.debug({ method: method.name, code: Code[error.code] }, error.message);
    stream.fail(error);
  }
}

/** Returns the next request, or undefined after the last. The first request is authorized against its instance. */
function receiveRequest(
  { codec, getInstance, findTrafficClass }: MethodRoute,
  stream: ServerStream,
  context: RequestContext,
  isFirst: boolean,
): unknown {
  const bytes = stream.receive();
  if (!bytes) return undefined;
  context.bytesIn += bytes.length;
  const request = codec.decode(bytes);
  if (isFirst && getInstance) context.authorizeInstance(() => getInstance(request));
  const trafficClass = isFirst && findTrafficClass?.(request);
  if (trafficClass) {
    context.moveTo(trafficClass);
    stream.isPaced = true;
  }
  return request;
}

/** Returns false if the caller should wait for `whenWritable` before it sends another reply. */
function sendReply({ codec }: MethodRoute, stream: ServerStream, context: RequestContext, reply: unknown): boolean {
  const parts = codec.encode(reply);
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  context.bytesOut += length;
  return stream.send(parts, length);
}

/** Iterates over the requests of a client-streaming call. An async generator would create several promises for each. */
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
