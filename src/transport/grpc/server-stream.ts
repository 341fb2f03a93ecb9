import { Code, KilnError } from '../../lib/errors.ts';
import { encodeHeaders, type HeaderList } from '../http2/hpack-encoder.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import type { ResponseStream, StreamListener } from '../http2/stream.ts';
import {
  addToSweep,
  CallTimers,
  removeFromSweep,
  type StallLimit,
  type TimedCall,
  type UntimedCall,
} from './call-timers.ts';
import { encodeMessagePrefix, type MessageLimit, MessageReader, PREFIX_SIZE, SUPPORTED_ENCODINGS } from './framing.ts';
import { encodeStatusTrailers, type StatusReply } from './status.ts';
import { parseGrpcTimeout } from './timeout.ts';

/** One shared error spares each call a stack trace. */
const CALL_ENDED = new KilnError(Code.CANCELLED, 'the call was cancelled');

const RESPONSE_HEADERS = encodeHeaders([
  [':status', '200'],
  ['content-type', 'application/grpc'],
  ['grpc-accept-encoding', SUPPORTED_ENCODINGS],
]);
const OK_TRAILERS = encodeHeaders([['grpc-status', '0']]);

/** Follows a call's memory and its end. */
export interface StreamObserver {
  /** Is charged for the largest message, as it arrives. Throws if the server cannot spare that much. */
  reserve(bytes: number): void;
  /** Is called once, however the call ends. `isInterrupted` says that its handler may still be at work. */
  onEnd(code: Code, isInterrupted: boolean): void;
  /** Is called once the caller has taken all of the answer, or has left. */
  release(): void;
}

/** Answers a request that never becomes a call. */
export function rejectCall(stream: ResponseStream, error: KilnError): void {
  stream.end(Buffer.concat([RESPONSE_HEADERS, encodeStatusTrailers(error)]));
}

/** One gRPC call on its HTTP/2 stream: messages in, messages out, and a status. */
export class ServerStream implements StreamListener, TimedCall, UntimedCall {
  readonly headers: RequestHeaders;
  observer: StreamObserver | undefined;
  sweepIndex = -1;
  readonly #stream: ResponseStream;
  readonly #limits: StallLimit;
  readonly #reader: MessageReader;
  readonly #startedAt = Date.now();
  #timers: CallTimers | undefined;
  #endReason: KilnError | undefined;
  #reserved = 0;
  #hasAllInput = false;
  #hasResponded = false;
  #readingSince: number | undefined;
  #writingSince: number | undefined;
  #readable: Promise<void> | undefined;
  #wakeReader: (() => void) | undefined;
  #wakeWriter: (() => void) | undefined;

  constructor(stream: ResponseStream, headers: RequestHeaders, limits: MessageLimit & StallLimit) {
    this.headers = headers;
    this.#stream = stream;
    this.#limits = limits;
    this.#reader = new MessageReader(limits, headers.get('grpc-encoding'));
    stream.listener = this;
    addToSweep(this);
  }

  get deadline(): number {
    return this.#startedAt + (this.headers.field('grpc-timeout')?.parse(parseGrpcTimeout) ?? Number.POSITIVE_INFINITY);
  }

  /** Why the call is over, once it is. */
  get endReason(): KilnError | undefined {
    return this.#endReason;
  }

  /** Returns a promise if `receive` must wait for it. While nobody waits here, the caller can only fill its window. */
  whenReadable(): Promise<void> | undefined {
    if (this.#endReason || this.#hasAllInput || !this.#reader.wantsMore) return undefined;
    this.#acceptPartialMessage();
    this.#readingSince = this.#limits.clock.now();
    this.#timers?.receiving.startWaiting(this.#readingSince);
    this.#readable ??= new Promise((resolve) => {
      this.#wakeReader = resolve;
    });
    return this.#readable;
  }

  /** Returns the next message, or undefined after the last. `whenReadable` comes first. */
  receive(): Buffer | undefined {
    if (this.#endReason) throw this.#endReason;
    const message = this.#reader.take();
    if (message) {
      this.#reserve(message.length);
      this.#stream.consume(PREFIX_SIZE + message.length);
    } else if (this.#reader.partialSize > 0)
      throw new KilnError(Code.INVALID_ARGUMENT, 'the request ends inside a message');
    return message;
  }

  /** Discards whatever else the caller sends. */
  stopReceiving(): void {
    this.#hasAllInput = true;
    this.#reader.clear();
    this.#stream.consume();
  }

  /** Sends the parts, which must not change afterwards, as one message. Returns false if the next should wait. */
  send(parts: readonly Uint8Array[], length: number): boolean {
    if (this.#endReason) throw this.#endReason;
    const stream = this.#stream;
    if (!this.#hasResponded) stream.respond(RESPONSE_HEADERS);
    this.#hasResponded = true;
    let hasRoom = stream.write(encodeMessagePrefix(length));
    for (const part of parts) hasRoom = stream.write(part);
    return hasRoom;
  }

  /** Waits for room, after `send` returned false. Rejects if the call ends first. */
  async whenWritable(): Promise<void> {
    this.#writingSince = this.#limits.clock.now();
    this.#timers?.sending.startWaiting(this.#writingSince);
    await new Promise<void>((resolve) => {
      this.#wakeWriter = resolve;
    });
    if (this.#endReason) throw this.#endReason;
  }

  succeed(trailers?: HeaderList): void {
    this.#finish(trailers ? Buffer.concat([OK_TRAILERS, encodeHeaders(trailers)]) : OK_TRAILERS);
    this.#end(Code.OK, CALL_ENDED, false);
  }

  /** Ends the call with the status that its handler returned. */
  endWithStatus({ code, trailers }: StatusReply): void {
    this.#finish(trailers);
    this.#end(code, CALL_ENDED, false);
  }

  /** `reason` is what the handler sees, if it is still at work. */
  fail(error: KilnError, reason = error): void {
    if (this.#endReason) return;
    this.#finish(encodeStatusTrailers(error));
    this.#end(error.code, reason, true);
  }

  onData(bytes: Buffer, start: number, end: number): void {
    if (this.#hasAllInput) {
      this.#stream.consume();
      return;
    }
    this.#reader.add(bytes, start, end);
    if (!this.#wakeReader) return;
    if (!this.#reader.wantsMore) this.#resumeReader();
    else {
      try {
        this.#acceptPartialMessage();
      } catch (error) {
        this.fail(KilnError.from(error));
      }
    }
  }

  onEnd(): void {
    this.#hasAllInput = true;
    this.#resumeReader();
  }

  onDrain(): void {
    this.#timers?.sending.stopWaiting();
    this.#wakeWriter?.();
    this.#wakeWriter = undefined;
  }

  onClose(): void {
    if (!this.#endReason)
      this.#end(this.deadline <= Date.now() ? Code.DEADLINE_EXCEEDED : Code.CANCELLED, CALL_ENDED, true);
    this.observer?.release();
  }

  startTimers(): void {
    this.#timers = new CallTimers(this, this.#limits);
    if (this.#wakeReader) this.#timers.receiving.startWaiting(this.#readingSince);
    if (this.#wakeWriter) this.#timers.sending.startWaiting(this.#writingSince);
  }

  /** To a handler, a caller whose time is up has left. */
  onDeadline(error: KilnError): void {
    this.fail(error, CALL_ENDED);
  }

  onStall(error: KilnError): void {
    this.fail(error);
  }

  /** A message may be larger than the window, so the part that has arrived is charged to the call's memory instead. */
  #acceptPartialMessage(): void {
    this.#reserve(this.#reader.partialSize);
    this.#stream.consume();
  }

  #reserve(size: number): void {
    if (size <= this.#reserved) return;
    this.observer?.reserve(size - this.#reserved);
    this.#reserved = size;
  }

  #resumeReader(): void {
    this.#timers?.receiving.stopWaiting();
    this.#wakeReader?.();
    this.#wakeReader = undefined;
    this.#readable = undefined;
  }

  /** A call that has sent no message is answered with one header block, which gRPC calls trailers-only. */
  #finish(trailers: Buffer): void {
    this.#stream.end(this.#hasResponded ? trailers : Buffer.concat([RESPONSE_HEADERS, trailers]));
  }

  #end(code: Code, reason: KilnError, isInterrupted: boolean): void {
    if (this.#endReason) return;
    this.#endReason = reason;
    removeFromSweep(this);
    this.#timers?.[Symbol.dispose]();
    this.#reader.clear();
    this.#resumeReader();
    this.onDrain();
    this.observer?.onEnd(code, isInterrupted);
  }
}
