import { runPaced } from '../../lib/async/pacing.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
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

/** All calls share this error as their end reason, to avoid capturing a stack trace for each. */
const CALL_ENDED = new KilnError(Code.CANCELLED, 'the call was cancelled');

/**
 * A client whose deadline passes cancels its call. Its timer started before the server read the request, so that happens
 * a little before the server's deadline. A cancellation this close to the deadline therefore counts as the deadline.
 */
const DEADLINE_MARGIN = 2 * SECOND;

/** These are the values of `isInterrupted`, which says whether a call's handler may still be running at its end. */
const INTERRUPTED = true;
const NOT_INTERRUPTED = false;

const RESPONSE_HEADERS = encodeHeaders([
  [':status', '200'],
  ['content-type', 'application/grpc'],
  ['grpc-accept-encoding', SUPPORTED_ENCODINGS],
]);
const OK_TRAILERS = encodeHeaders([['grpc-status', '0']]);

/** Receives a call's memory use and lifecycle events. */
export interface StreamObserver {
  /**
   * Is called whenever the call's largest message so far grows by `bytes`. A call reserves memory for that one message
   * only. Throws if the server cannot spare the memory.
   */
  reserve(bytes: number): void;
  /** Is called exactly once, when the call ends. If `isInterrupted` is true, the handler may still be running. */
  onEnd(code: Code, isInterrupted: boolean): void;
  /** Is called when the whole response has been sent, or the client has gone. */
  release(): void;
}

/** Responds with an error to a request that reaches no method. */
export function rejectCall(stream: ResponseStream, error: KilnError): void {
  stream.end(Buffer.concat([RESPONSE_HEADERS, encodeStatusTrailers(error)]));
}

/**
 * Implements the gRPC protocol for one call on its HTTP/2 stream. It receives and sends framed messages with
 * back-pressure, enforces the deadline and the stall timeout, and sends the final status.
 *
 * Most calls end within milliseconds, so a call starts without timers, as an `UntimedCall`. A periodic sweep over such
 * calls runs `startTimers` on those still in progress. The timers then report back through the methods of `TimedCall`.
 */
export class ServerStream implements StreamListener, TimedCall, UntimedCall {
  readonly headers: RequestHeaders;
  observer: StreamObserver | undefined;
  /** The call's index in the list of calls that wait for their timers, or -1 if it is not in that list. */
  sweepIndex = -1;
  wasCancelledByClient = false;
  /** Whether the handler learns that the client has gone through `runPaced`, and not immediately. */
  isPaced = false;
  readonly #stream: ResponseStream;
  readonly #limits: StallLimit;
  readonly #reader: MessageReader;
  readonly #startedAt = Date.now();
  #timers: CallTimers | undefined;
  #endReason: KilnError | undefined;
  #reserved = 0;
  #hasAllInput = false;
  #hasResponded = false;
  /** When the latest waits to receive and to send began. Timers that start during a wait count from these times. */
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

  /** The call's deadline, in milliseconds since the Unix epoch, or infinity if the client set none. */
  get deadline(): number {
    return this.#startedAt + (this.headers.field('grpc-timeout')?.parse(parseGrpcTimeout) ?? Number.POSITIVE_INFINITY);
  }

  /** The reason why the call ended, or undefined while it is in progress. */
  get endReason(): KilnError | undefined {
    return this.#endReason;
  }

  /**
   * Returns a promise to await before `receive`, or undefined if there is no need to wait. Unless someone is waiting
   * here, the client can send no more than its flow-control window.
   */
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

  /** Returns the next message, or undefined after the last. Wait for `whenReadable` first. */
  receive(): Buffer | undefined {
    if (this.#endReason) throw this.#endReason;
    const message = this.#reader.take();
    if (message) {
      this.#reserve(message.length);
      this.#stream.consume(PREFIX_SIZE + message.length);
    } else if (this.#reader.partialSize > 0) {
      throw new KilnError(Code.INVALID_ARGUMENT, 'the request ends inside a message');
    }
    return message;
  }

  /** Discards anything else that the client sends. */
  stopReceiving(): void {
    this.#hasAllInput = true;
    this.#reader.clear();
    // Without a length, `consume` returns all received bytes to the flow-control window, so the client is not blocked.
    this.#stream.consume();
  }

  /** Sends `parts` as one message. They must not be modified afterwards. Returns false if the send buffer is full. */
  send(parts: readonly Uint8Array[], length: number): boolean {
    if (this.#endReason) throw this.#endReason;
    const stream = this.#stream;
    if (!this.#hasResponded) stream.respond(RESPONSE_HEADERS);
    this.#hasResponded = true;
    let hasRoom = stream.write(encodeMessagePrefix(length));
    for (const part of parts) hasRoom = stream.write(part);
    return hasRoom;
  }

  /** Waits for room in the send buffer, after `send` returned false. Rejects if the call ends first. */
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
    this.#end(Code.OK, CALL_ENDED, NOT_INTERRUPTED);
  }

  /** Ends the call with the status that its handler returned. */
  endWithStatus({ code, trailers }: StatusReply): void {
    this.#finish(trailers);
    this.#end(code, CALL_ENDED, NOT_INTERRUPTED);
  }

  /** Ends the call with `error`. If the handler is still running, it sees `reason` as the cause. */
  fail(error: KilnError, reason = error): void {
    if (this.#endReason) return;
    this.#finish(encodeStatusTrailers(error));
    this.#end(error.code, reason, INTERRUPTED);
  }

  onData(bytes: Buffer, start: number, end: number): void {
    if (this.#hasAllInput) {
      this.#stream.consume();
      return;
    }
    this.#reader.add(bytes, start, end);
    this.#stream.isDataCostly = this.#reader.isReceivingHugeMessage;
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

  /** The client has finished sending. The call itself goes on. */
  onEnd(): void {
    this.#hasAllInput = true;
    this.#resumeReader();
  }

  onDrain(): void {
    this.#timers?.sending.stopWaiting();
    this.#wakeWriter?.();
    this.#wakeWriter = undefined;
  }

  onClose(wasCancelled: boolean): void {
    if (this.#endReason) {
      this.observer?.release();
      return;
    }
    const isPastDeadline = this.deadline - Date.now() <= (wasCancelled ? DEADLINE_MARGIN : 0);
    this.wasCancelledByClient = wasCancelled && !isPastDeadline;
    const interrupt = (): void => {
      this.#end(isPastDeadline ? Code.DEADLINE_EXCEEDED : Code.CANCELLED, CALL_ENDED, INTERRUPTED);
      this.observer?.release();
    };
    if (this.isPaced) runPaced(interrupt);
    else interrupt();
  }

  /** The sweep calls this if the call is still in progress. A wait that has already begun is timed from its start. */
  startTimers(): void {
    this.#timers = new CallTimers(this, this.#limits);
    if (this.#wakeReader) this.#timers.receiving.startWaiting(this.#readingSince);
    if (this.#wakeWriter) this.#timers.sending.startWaiting(this.#writingSince);
  }

  /** The client gets DEADLINE_EXCEEDED, but the handler sees an ordinary cancellation. */
  onDeadline(error: KilnError): void {
    this.fail(error, CALL_ENDED);
  }

  onStall(error: KilnError): void {
    this.fail(error);
  }

  /**
   * Reopens the flow-control window for a partly received message, because a message may be larger than the window.
   * Its bytes count towards the call's reserved memory instead.
   */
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

  /** Sends the status. If no message was sent, headers and trailers are one block, which gRPC calls Trailers-Only. */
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
    // This wakes a handler that waits to send, so that it sees the end.
    this.onDrain();
    this.observer?.onEnd(code, isInterrupted);
  }
}
