import type { Duplex } from 'node:stream';
import type { Clock } from '../../lib/clock.ts';
import { formatDuration, SECOND } from '../../lib/units.ts';
import { FloodGuard } from './flood-guard.ts';
import { FrameReader } from './frame-reader.ts';
import { FrameSender } from './frame-sender.ts';
import {
  CONNECTION_STREAM_ID,
  ConnectionError,
  encodeUint32s,
  FrameType,
  Http2ErrorCode,
  MAX_STREAM_ID,
  protocolError,
} from './frames.ts';
import { HANDSHAKE_TIMEOUT, PING_INTERVAL, PING_TIMEOUT } from './limits.ts';
import type { RequestHeaders } from './request-headers.ts';
import { Http2Session } from './session.ts';
import type { ResponseStream } from './stream.ts';

/** A client's violation of the protocol or of a limit, and what the server did about it. */
export interface Violation {
  readonly action: 'a stream was refused' | 'a connection was slowed' | 'a connection was closed';
  readonly code: Http2ErrorCode;
  readonly problem: string;
  /** The error behind an INTERNAL_ERROR. */
  readonly cause?: unknown;
}

/** The application's side of a connection. */
export interface ConnectionListener {
  onRequest(stream: ResponseStream, headers: RequestHeaders): void;
  onViolation(violation: Violation): void;
  /** Is called after every stream has been closed. */
  onClose(): void;
}

/** The payload of a PING frame is exactly eight bytes. */
const KEEPALIVE_PING = Buffer.from('is alive');
const DRAIN_PING = Buffer.from('draining');
/** A drain waits this long for its ping to be acknowledged. */
const DRAIN_PING_TIMEOUT = 2 * SECOND;
/** The client gets this long to close first. Closing while it still writes could discard data that it has not read. */
const CLOSE_TIMEOUT = 5 * SECOND;
const CLOSE_TIMEOUT_AFTER_ERROR = SECOND;
/** While this many control frames and responses, or more, are unsent, the server stops reading from the client. */
const MAX_BACKLOG = 4096;
/** A connection that closes ends this many of its streams in each turn of the event loop. */
const ABORTS_PER_TURN = 250;

/**
 * - `keepalive` ends the wait for the preface, and then sends each keepalive ping.
 * - `throttle` resumes reading after a flood.
 * - `drain` stops waiting for the acknowledgement of the drain's ping.
 * - `linger` stops waiting for the client to close a drained connection.
 * - `close` destroys the connection, if a keepalive ping is not acknowledged or the client does not close in time.
 */
type TimerName = 'keepalive' | 'throttle' | 'drain' | 'linger' | 'close';

/**
 * Serves HTTP/2 on one socket. In each turn of the event loop it reads a bounded amount, and then sends all that has
 * become ready in one write.
 */
export class Http2Connection {
  readonly #socket: Duplex;
  readonly #listener: ConnectionListener;
  readonly #clock: Clock;
  /** Detects a client that floods the server, such as with stream resets, and says how long to pause reading. */
  readonly #floodGuard: FloodGuard;
  readonly #sender: FrameSender;
  readonly #session: Http2Session;
  readonly #reader: FrameReader;
  readonly #timers = new Map<TimerName, () => void>();
  #state: 'open' | 'draining' | 'failed' | 'closed' = 'open';
  #isTurnScheduled = false;
  #isWriting = false;
  #lingerMs = 0;

  constructor(socket: Duplex, listener: ConnectionListener, clock: Clock) {
    this.#socket = socket;
    this.#listener = listener;
    this.#clock = clock;
    this.#floodGuard = new FloodGuard(clock);
    this.#sender = new FrameSender(this.#floodGuard, this.#scheduleTurn);
    this.#session = new Http2Session(
      {
        onRequest: (stream, headers) => listener.onRequest(stream, headers),
        onPingAck: (data) => this.#onPingAck(data),
        onStreamError: (code, problem) => listener.onViolation({ action: 'a stream was refused', code, problem }),
      },
      this.#sender,
      this.#floodGuard,
    );
    this.#reader = new FrameReader(this.#session);
    this.#setTimer('keepalive', HANDSHAKE_TIMEOUT, () => {
      if (this.#reader.hasPreface) this.#schedulePing();
      else this.#fail(protocolError(`the client sent no HTTP/2 preface in ${formatDuration(HANDSHAKE_TIMEOUT)}`));
    });
    socket.on('data', (chunk: Buffer) => this.#read(chunk));
    for (const event of ['end', 'error', 'close']) socket.on(event, () => this.destroy());
  }

  /**
   * Shuts the connection down gracefully (RFC 9113, section 6.8). A first GOAWAY tells the client to open no more
   * streams. Once a ping is acknowledged, every stream that it did open has arrived, and a second GOAWAY names the last
   * one. The connection closes when all of those have had their responses.
   *
   * With `lingerMs`, the client then has that long to close first. grpc-js fails a call whose connection closes before
   * the application has read the whole response, even if all of it has arrived.
   */
  drain(lingerMs = 0): void {
    this.#lingerMs = lingerMs;
    this.#scheduleTurn();
    if (this.#state !== 'open') return;
    this.#state = 'draining';
    this.#sendGoaway(MAX_STREAM_ID, Http2ErrorCode.NO_ERROR);
    this.#sender.sendControl(FrameType.PING, CONNECTION_STREAM_ID, DRAIN_PING);
    this.#setTimer('drain', DRAIN_PING_TIMEOUT, () => this.#refuseNewStreams());
  }

  destroy(): void {
    if (this.#state === 'closed') return;
    this.#state = 'closed';
    for (const cancel of this.#timers.values()) cancel();
    this.#socket.destroy();
    this.#abortStreams();
  }

  readonly #abortStreams = (): void => {
    if (this.#session.abortStreams(ABORTS_PER_TURN)) this.#listener.onClose();
    else setImmediate(this.#abortStreams);
  };

  get #isServing(): boolean {
    return this.#state === 'open' || this.#state === 'draining';
  }

  get #mayRead(): boolean {
    return this.#isServing && !this.#timers.has('throttle') && this.#sender.backlog < MAX_BACKLOG;
  }

  #read(chunk: Buffer): void {
    if (!this.#isServing) return;
    this.#scheduleTurn();
    try {
      // The reader stops once this turn's budget of work is spent. The rest goes back to the socket for a later turn.
      const taken = this.#reader.read(chunk);
      this.#throttle(this.#floodGuard.takePause());
      if (taken < chunk.length) this.#socket.pause().unshift(chunk.subarray(taken));
      else if (!this.#mayRead) this.#socket.pause();
    } catch (error) {
      this.#fail(error);
    }
  }

  #throttle(ms: number): void {
    if (ms === 0) return;
    const problem = 'the client sent a flood of resets or of refused requests';
    this.#listener.onViolation({ action: 'a connection was slowed', code: Http2ErrorCode.ENHANCE_YOUR_CALM, problem });
    this.#setTimer('throttle', ms, this.#scheduleTurn);
  }

  readonly #scheduleTurn = (): void => {
    if (this.#isTurnScheduled) return;
    this.#isTurnScheduled = true;
    setImmediate(this.#endTurn);
  };

  readonly #endTurn = (): void => {
    this.#isTurnScheduled = false;
    if (this.#state === 'closed') return;
    if (!this.#isWriting && !this.#socket.writableEnded) this.#write();
    // This renews the reader's budget of work.
    this.#reader.startTurn();
    if (this.#socket.isPaused() && this.#mayRead) this.#socket.resume();
  };

  /** Writes the next batch. Only one is in flight at a time, so that the next one is chosen as late as possible. */
  #write(): void {
    const sender = this.#sender;
    if (sender.hasFrames) sender.fillBatch();
    if (sender.writer.length > 0) {
      this.#isWriting = true;
      this.#socket.write(sender.writer.batch, this.#onWritten);
    }
    // After the final GOAWAY, the socket is ended as soon as every response has been sent.
    if (!this.#session.isRefusingStreams || !this.#session.isIdle || sender.hasFrames) return;
    if (this.#isServing && this.#lingerMs > 0) {
      if (!this.#timers.has('linger')) this.#setTimer('linger', this.#lingerMs, () => this.drain());
      return;
    }
    this.#socket.end();
    if (this.#isServing) this.#setTimer('close', CLOSE_TIMEOUT, () => this.destroy());
  }

  readonly #onWritten = (error?: Error | null): void => {
    if (error || this.#state === 'closed') return;
    this.#isWriting = false;
    this.#sender.writer.clear();
    if (this.#sender.hasFrames || this.#state !== 'open') this.#scheduleTurn();
  };

  #schedulePing(): void {
    this.#setTimer('keepalive', PING_INTERVAL, () => {
      // The ping interval also paces the clean-up of streams that stay open long after their response has ended.
      this.#session.resetLingering();
      this.#sender.sendControl(FrameType.PING, CONNECTION_STREAM_ID, KEEPALIVE_PING);
      this.#setTimer('close', PING_TIMEOUT, () => this.destroy());
    });
  }

  #onPingAck(data: Buffer): void {
    if (data.equals(DRAIN_PING) && this.#state === 'draining') this.#refuseNewStreams();
    // The `keepalive` timer is unset only while a ping is outstanding, so an unrequested acknowledgement is ignored.
    else if (data.equals(KEEPALIVE_PING) && !this.#timers.has('keepalive') && !this.#socket.writableEnded) {
      this.#clearTimer('close');
      this.#schedulePing();
    }
  }

  #refuseNewStreams(): void {
    if (this.#session.isRefusingStreams) return;
    this.#session.isRefusingStreams = true;
    this.#sendGoaway(this.#session.lastAcceptedId, Http2ErrorCode.NO_ERROR);
  }

  #fail(thrown: unknown): void {
    const isKnown = thrown instanceof ConnectionError;
    const code = isKnown ? thrown.code : Http2ErrorCode.INTERNAL_ERROR;
    const problem = isKnown ? thrown.message : 'the server failed';
    this.#state = 'failed';
    this.#socket.pause();
    this.#session.isRefusingStreams = true;
    this.#session.abortStreams();
    this.#sendGoaway(this.#session.lastAcceptedId, code, problem);
    this.#clearTimer('keepalive');
    this.#setTimer('close', CLOSE_TIMEOUT_AFTER_ERROR, () => this.destroy());
    this.#listener.onViolation({
      action: 'a connection was closed',
      code,
      problem,
      cause: isKnown ? undefined : thrown,
    });
  }

  #sendGoaway(lastId: number, code: Http2ErrorCode, problem = ''): void {
    this.#sender.sendControl(
      FrameType.GOAWAY,
      CONNECTION_STREAM_ID,
      Buffer.concat([encodeUint32s(lastId, code), Buffer.from(problem)]),
    );
  }

  #setTimer(name: TimerName, ms: number, callback: () => void): void {
    this.#clearTimer(name);
    const cancel = this.#clock.after(ms, () => {
      this.#timers.delete(name);
      callback();
    });
    this.#timers.set(name, cancel);
  }

  #clearTimer(name: TimerName): void {
    this.#timers.get(name)?.();
    this.#timers.delete(name);
  }
}
