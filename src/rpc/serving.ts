import type { DescMessage, DescMethod, MessageInitShape } from '@bufbuild/protobuf';
import type { Clock } from '../core/clock.ts';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import { StallTimer } from '../core/stall-timer.ts';
import { formatDuration } from '../core/units.ts';
import { type Gate, type Rule, Visit } from '../gate/visit.ts';
import type { Logger } from '../telemetry/log.ts';
import { decodeRequest } from './batch-decoding.ts';
import { Call } from './call.ts';
import { encodeReply } from './encoding.ts';
import type { MessageLimit } from './framing.ts';
import type { Peer } from './peer.ts';
import type { ServerStream } from './server-stream.ts';
import type { AnyHandler } from './service.ts';

export interface MethodRule {
  readonly rule: Rule;
  /** Reads the instance from the request, or from a stream's first message. */
  readonly instanceOf?: (request: unknown) => string;
}

/** One method, and all that serving it takes. */
export interface Route extends Partial<MethodRule>, MessageLimit {
  readonly method: DescMethod;
  readonly handler: AnyHandler;
  /** `Service/Method`. */
  readonly label: string;
  readonly gate: Gate;
  /** How long a caller may leave a stream waiting, for its next message or for room to send one. */
  readonly stallTimeoutMs: number;
  readonly clock: Clock;
  readonly log: Logger;
}

type Reply = MessageInitShape<DescMessage>;

/** Takes a call through the gate to its handler. One that is refused is answered with none of its messages read. */
export async function serveCall(route: Route, stream: ServerStream, peer: Peer): Promise<void> {
  const { method, handler, log } = route;
  const { headers } = stream;
  const visit = new Visit(route.gate, route.label, route.rule, {
    authority: headers[':authority'] ?? headers.host ?? '',
    header: (name) => headers[name]?.toString(),
    peer: () => peer.address,
    isLocal: () => peer.isLocal,
    certifiedName: () => peer.certifiedName,
  });
  const call = new Call(stream, visit);
  const stalls = new StallTimer(route.clock, route.stallTimeoutMs, () => stream.fail(stalled(route)));
  const send = (reply: unknown): Promise<void> | undefined => {
    const [head, body] = encodeReply(method.output, reply as Reply);
    visit.bytesOut += head.length + (body?.length ?? 0);
    return stream.send(head, body);
  };
  try {
    const admitting = visit.admit();
    if (admitting) await admitting;
    const { methodKind: kind } = method;
    const takesOne = kind === 'unary' || kind === 'server_streaming';
    const input = takesOne
      ? decodeFirst(route, call, await stalls.guard(stream.receive()))
      : receiveAll(route, call, stream, stalls);
    if (kind === 'unary' || kind === 'client_streaming') {
      const sending = send(await handler(input, call));
      if (sending) await stalls.guard(sending);
    } else {
      for await (const reply of handler(input, call) as AsyncIterable<unknown>) {
        const sending = send(reply);
        if (sending) await stalls.guard(sending);
        if (stream.ending) throw stream.ending;
      }
    }
    stream.succeed(call.trailers);
  } catch (thrown) {
    const error = KilnError.from(thrown);
    if (error.code === Code.INTERNAL) log.error({ method: method.name, err: thrown }, 'a call failed');
    else log.debug({ method: method.name, code: Code[error.code] }, error.message);
    stream.fail(error);
  } finally {
    stalls[Symbol.dispose]();
  }
}

/** A call's only message or its first, which is where it names its instance. */
function decodeFirst({ method, instanceOf }: Route, { visit }: Call, bytes: Buffer | undefined): unknown {
  if (!bytes) throw invalidArgument('request', 'the call has no message');
  visit.bytesIn += bytes.length;
  const request = decodeRequest(method.input, bytes);
  if (instanceOf) visit.admitTo(() => instanceOf(request));
  return request;
}

/** A call that goes both ways may wait to receive and to send at once, so each has a timer. */
async function* receiveAll(
  route: Route,
  call: Call,
  stream: ServerStream,
  shared: StallTimer,
): AsyncGenerator<unknown> {
  const isDuplex = route.method.methodKind === 'bidi_streaming';
  using own = isDuplex
    ? new StallTimer(route.clock, route.stallTimeoutMs, () => stream.fail(stalled(route)))
    : undefined;
  if (own) call.signal.addEventListener('abort', () => own[Symbol.dispose]());
  const next = (): Promise<Buffer | undefined> => (own ?? shared).guard(stream.receive());
  const first = await next();
  if (!first) return;
  yield decodeFirst(route, call, first);
  for (let bytes = await next(); bytes; bytes = await next()) {
    call.visit.bytesIn += bytes.length;
    yield decodeRequest(route.method.input, bytes);
  }
}

function stalled({ stallTimeoutMs }: Route): KilnError {
  const message = `the call made no progress for ${formatDuration(stallTimeoutMs)} (the limit idle-transfer)`;
  return new KilnError(Code.DEADLINE_EXCEEDED, message);
}
