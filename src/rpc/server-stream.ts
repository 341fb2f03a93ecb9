import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { systemClock } from '../core/clock.ts';
import { Code, KilnError } from '../core/errors.ts';
import { KiB, MINUTE } from '../core/units.ts';
import { ENCODINGS, type MessageLimit, MessageReader, PREFIX_SIZE, prefixOf } from './framing.ts';
import { statusTrailers } from './status.ts';
import { parseTimeout } from './timeout.ts';

/** One shared error spares each call a stack trace. */
const CALL_ENDED = new KilnError(Code.CANCELLED, 'the call was cancelled');

const HEADERS = { ':status': 200, 'content-type': 'application/grpc', 'grpc-accept-encoding': ENCODINGS };
const OK = { 'grpc-status': '0' };
/** Up to here, copying a message behind its prefix costs less than writing it by itself. */
const LARGEST_COPIED = 16 * KiB;
/** For a caller that does not take the end of its answer, or does not stop sending. */
const LINGER = 10 * MINUTE;
/** Of calls that have had all of their answer, and whose callers have not closed them. */
const MAX_ANSWERED = 10_000;
const answered = new Set<ServerHttp2Stream>();

/** What a call holds is counted here. */
export interface Account {
  /** Throws if the server cannot spare that much. */
  reserve(bytes: number): void;
  release(): void;
}

/** One gRPC call as its HTTP/2 stream: messages in, messages out, and a status. */
export class ServerStream {
  readonly headers: IncomingHttpHeaders;
  readonly deadline: number = Number.POSITIVE_INFINITY;
  /** Called once, however the call ends. */
  onEnd: ((code: Code) => void) | undefined;
  /** Is charged for the largest message, as it arrives, and released once the caller has taken all of the answer. */
  account: Account | undefined;
  readonly #stream: ServerHttp2Stream;
  readonly #reader: MessageReader;
  #callOffDeadline: (() => void) | undefined;
  /** Why the call is over, once it is. */
  #ending: KilnError | undefined;
  #lingering: NodeJS.Timeout | undefined;
  #reserved = 0;
  #hasAllInput = false;
  #isReading = false;
  #wakeReader: (() => void) | undefined;
  #wakeWriter: (() => void) | undefined;

  constructor(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, limit: MessageLimit) {
    this.headers = headers;
    this.#stream = stream;
    this.#reader = new MessageReader(limit, headers['grpc-encoding']?.toString());
    stream.on('close', () => {
      clearTimeout(this.#lingering);
      answered.delete(stream);
      this.#end(this.deadline <= Date.now() ? Code.DEADLINE_EXCEEDED : Code.CANCELLED, CALL_ENDED);
      this.account?.release();
    });
    const ms = parseTimeout(headers['grpc-timeout']?.toString() ?? '');
    if (ms === undefined) return;
    this.deadline = Date.now() + ms;
    // To a handler, a caller whose time is up has left.
    this.#callOffDeadline = systemClock.after(ms, () =>
      this.fail(new KilnError(Code.DEADLINE_EXCEEDED, "the call's deadline has passed"), CALL_ENDED),
    );
  }

  get ending(): KilnError | undefined {
    return this.#ending;
  }

  /** Undefined after the last. Nothing is read from the connection while nobody waits here. */
  async receive(): Promise<Buffer | undefined> {
    for (;;) {
      if (this.#ending) throw this.#ending;
      const message = this.#reader.take();
      if (message) {
        this.#reserve(message.length);
        return message;
      }
      if (this.#hasAllInput) {
        if (this.#reader.length === 0) return undefined;
        throw new KilnError(Code.INVALID_ARGUMENT, 'the request ends inside a message');
      }
      await new Promise<void>((resolve) => this.#read(resolve));
    }
  }

  /** Sends the parts as one message. Returns a promise if the caller must wait before it sends more. */
  send(head: Uint8Array, body?: Uint8Array): Promise<void> | undefined {
    if (this.#ending || this.#isGone) throw this.#ending ?? CALL_ENDED;
    const stream = this.#stream;
    if (!stream.headersSent) stream.respond(HEADERS, { waitForTrailers: true });
    const length = head.length + (body?.length ?? 0);
    const last = body ?? head;
    const apart = last.length > LARGEST_COPIED ? last : undefined;
    const start = prefixOf(length, length - (apart?.length ?? 0));
    if (head !== apart) start.set(head, PREFIX_SIZE);
    if (body && body !== apart) start.set(body, PREFIX_SIZE + head.length);
    stream.cork();
    stream.write(start);
    if (apart) stream.write(apart);
    stream.uncork();
    if (!stream.writableNeedDrain) return undefined;
    return new Promise((resolve) => {
      this.#wakeWriter = resolve;
      stream.once('drain', resolve);
    });
  }

  succeed(trailers?: OutgoingHttpHeaders): void {
    this.#finish(Code.OK, trailers ? { ...OK, ...trailers } : OK, CALL_ENDED);
  }

  /** `reason` is what the handler sees, if it is still at work. */
  fail(error: KilnError, reason = error): void {
    this.#finish(error.code, statusTrailers(error), reason);
  }

  get #isGone(): boolean {
    return this.#stream.closed || this.#stream.destroyed;
  }

  #read(wake: () => void): void {
    const stream = this.#stream;
    this.#wakeReader = wake;
    if (this.#isReading) return void stream.resume();
    this.#isReading = true;
    stream.on('data', (chunk: Buffer) => {
      if (this.#ending) return;
      this.#reader.add(chunk);
      if (this.#reader.wantsMore) return this.#holdPart();
      if (!this.#wakeReader) stream.pause();
      this.#ringReader();
    });
    stream.on('end', () => {
      // A stream that is reset ends too, and its close follows.
      this.#hasAllInput = !this.#isGone;
      if (this.#hasAllInput) this.#ringReader();
    });
  }

  #holdPart(): void {
    try {
      this.#reserve(this.#reader.length);
    } catch (error) {
      this.fail(KilnError.from(error));
    }
  }

  #reserve(size: number): void {
    if (size <= this.#reserved) return;
    this.account?.reserve(size - this.#reserved);
    this.#reserved = size;
  }

  #ringReader(): void {
    this.#wakeReader?.();
    this.#wakeReader = undefined;
  }

  #finish(code: Code, trailers: OutgoingHttpHeaders, reason: KilnError): void {
    if (this.#ending) return;
    const stream = this.#stream;
    this.#end(code, reason);
    if (this.#isGone) return;
    const sendTrailers = (): void => {
      if (stream.destroyed) return;
      stream.sendTrailers(trailers);
      this.#noteAnswered();
    };
    if (stream.headersSent) stream.once('wantTrailers', sendTrailers).end();
    else {
      stream.respond({ ...HEADERS, ...trailers }, { endStream: true });
      this.#noteAnswered();
    }
    stream.resume();
    this.#lingering = setTimeout(() => stream.destroy(CALL_ENDED), LINGER).unref();
  }

  #noteAnswered(): void {
    this.account?.release();
    if (this.#hasAllInput) return;
    answered.add(this.#stream);
    if (answered.size <= MAX_ANSWERED) return;
    const oldest = answered.values().next().value as ServerHttp2Stream;
    answered.delete(oldest);
    oldest.close();
  }

  #end(code: Code, reason: KilnError): void {
    if (this.#ending) return;
    this.#ending = reason;
    this.#reader.clear();
    this.#callOffDeadline?.();
    this.#ringReader();
    this.#wakeWriter?.();
    this.onEnd?.(code);
  }
}
