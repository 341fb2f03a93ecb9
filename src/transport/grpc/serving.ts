import type { DescMethod } from '@bufbuild/protobuf';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { type Gate, type Rule, Visit } from '../admission/visit.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import type { ResponseStream } from '../http2/stream.ts';
import { Call } from './call.ts';
import type { StallLimit } from './call-timers.ts';
import type { MessageLimit } from './framing.ts';
import { CallArrival, type Peer } from './peer.ts';
import { ServerStream } from './server-stream.ts';
import type { CodecHandler } from './service.ts';
import { StatusReply } from './status.ts';

export interface MethodRule {
  readonly rule: Rule;
  /** Reads the instance from the request, or from a stream's first message. */
  readonly instanceOf?: (request: unknown) => string;
}

/** One method, and all that serving it takes. */
export interface Route extends CodecHandler, Partial<MethodRule>, MessageLimit, StallLimit {
  readonly method: DescMethod;
  /** `Service/Method`. */
  readonly label: string;
  readonly gate: Gate;
  readonly log: Logger;
}

/**
 * Takes a call through the gate to its handler. One that is refused is answered with none of its messages decoded.
 * Each step is awaited only if it has to wait, since an `await` is a noticeable part of a small call's cost.
 */
export async function serveCall(
  route: Route,
  http2: ResponseStream,
  headers: RequestHeaders,
  peer: Peer,
): Promise<void> {
  const { method, handler, log } = route;
  const { methodKind: kind } = method;
  const stream = new ServerStream(http2, headers, route);
  const visit = new Visit(route.gate, route.label, route.rule, new CallArrival(headers, peer));
  const call = new Call(stream, visit);
  try {
    const admitting = visit.admit();
    if (admitting) await admitting;

    let input: unknown;
    if (kind === 'unary' || kind === 'server_streaming') {
      const arriving = stream.whenReadable();
      if (arriving) await arriving;
      input = receiveRequest(route, stream, visit, true);
      if (input === undefined) throw invalidArgument('request', 'the call has no message');
      stream.stopReceiving();
    } else input = new RequestStream(route, stream, visit);

    const output = handler(input, call);
    if (kind === 'unary' || kind === 'client_streaming') {
      const reply = output instanceof Promise ? await output : output;
      if (reply instanceof StatusReply) return stream.decline(reply);
      sendReply(route, stream, visit, reply);
    } else {
      for await (const reply of output as AsyncIterable<unknown>) {
        if (!sendReply(route, stream, visit, reply)) await stream.whenWritable();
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
function receiveRequest({ codec, instanceOf }: Route, stream: ServerStream, visit: Visit, isFirst: boolean): unknown {
  const bytes = stream.receive();
  if (!bytes) return undefined;
  visit.bytesIn += bytes.length;
  const request = codec.decode(bytes);
  if (isFirst && instanceOf) visit.admitTo(() => instanceOf(request));
  return request;
}

/** Returns false if the next reply should wait. */
function sendReply({ codec }: Route, stream: ServerStream, visit: Visit, reply: unknown): boolean {
  const parts = codec.encode(reply);
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  visit.bytesOut += length;
  return stream.send(parts, length);
}

/** The requests of a call that streams them. An async generator would make several promises for each. */
class RequestStream implements AsyncIterableIterator<unknown> {
  readonly #route: Route;
  readonly #stream: ServerStream;
  readonly #visit: Visit;
  #isFirst = true;

  constructor(route: Route, stream: ServerStream, visit: Visit) {
    this.#route = route;
    this.#stream = stream;
    this.#visit = visit;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<unknown>> {
    for (let arriving = this.#stream.whenReadable(); arriving; arriving = this.#stream.whenReadable()) await arriving;
    const value = receiveRequest(this.#route, this.#stream, this.#visit, this.#isFirst);
    this.#isFirst = false;
    return value === undefined ? { done: true, value } : { done: false, value };
  }
}
