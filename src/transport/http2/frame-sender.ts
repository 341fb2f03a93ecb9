import { KiB } from '../../lib/units.ts';
import type { FloodGuard } from './flood-guard.ts';
import { FrameWriter } from './frame-writer.ts';
import { DEFAULT_WINDOW, FrameFlag, type FrameType } from './frames.ts';
import type { Http2Stream } from './stream.ts';

/**
 * A batch is the frames of one write to the socket. It is cut off at about this size, which bounds the data that a new
 * response waits behind in this process.
 */
const BATCH_SIZE = 256 * KiB;
/** Long responses get at least this much of each batch, however many short responses there are. */
const BULK_SHARE = 64 * KiB;

interface ControlFrame {
  readonly type: FrameType;
  readonly streamId: number;
  readonly payload: Buffer;
  readonly flags: number;
}

/**
 * Decides what a connection sends next. Control frames go first. Then each newly ready stream gets one DATA frame,
 * which is all that a short response needs. Streams with more to send share the rest of the batch in round-robin order.
 */
export class FrameSender {
  readonly writer = new FrameWriter();
  /** The connection's send window: how many more bytes of DATA the client will accept, over all streams. */
  window = DEFAULT_WINDOW;
  readonly #floodGuard: FloodGuard;
  readonly #wake: () => void;
  #control: ControlFrame[] = [];
  /** The newly ready streams, which have not had their first turn. */
  #ready: Http2Stream[] = [];
  /** The streams with long responses. A set keeps insertion order, so it is a queue that also allows removal. */
  readonly #bulk = new Set<Http2Stream>();

  /** `wake` is called whenever there may be something new to send. */
  constructor(floodGuard: FloodGuard, wake: () => void) {
    this.#floodGuard = floodGuard;
    this.#wake = wake;
  }

  /** The number of control frames and responses that are waiting only for the socket. */
  get backlog(): number {
    return this.#control.length + this.#ready.length;
  }

  get hasFrames(): boolean {
    return this.backlog > 0 || (this.#bulk.size > 0 && this.window > 0);
  }

  sendControl(type: FrameType, streamId: number, payload: Buffer, flags = FrameFlag.NONE): void {
    this.#control.push({ type, streamId, payload, flags });
    this.#wake();
  }

  schedule(stream: Http2Stream): void {
    if (stream.isScheduled) return;
    stream.isScheduled = true;
    this.#ready.push(stream);
    this.#wake();
  }

  /** Removes a stream that was reset. Otherwise it would stay queued for as long as the send window is closed. */
  cancel(stream: Http2Stream): void {
    this.#bulk.delete(stream);
  }

  /** Writes the next batch of frames to `writer`. */
  fillBatch(): void {
    const { writer } = this;
    for (const { type, flags, streamId, payload } of this.#control) {
      writer.begin(type, flags, streamId, payload.length);
      writer.append(payload, 0, payload.length);
    }
    this.#control = [];

    let served = 0;
    while (served < this.#ready.length && writer.length < BATCH_SIZE) this.#serve(this.#ready[served++] as Http2Stream);
    this.#ready = this.#ready.slice(served);

    const limit = Math.max(BATCH_SIZE, writer.length + BULK_SHARE);
    // `#serve` adds an unfinished stream back at the end of the set, where this loop reaches it again.
    for (const stream of this.#bulk) {
      if (this.window <= 0 || writer.length >= limit) break;
      this.#bulk.delete(stream);
      this.#serve(stream);
    }
  }

  #serve(stream: Http2Stream): void {
    const length = stream.writeFrames(this.writer, this.window);
    this.window -= length;
    // The flood guard limits a client's overhead frames. Each DATA frame earns the client a few more.
    if (length > 0) this.#floodGuard.onProgress();
    stream.isScheduled = stream.canSendData;
    if (stream.isScheduled) this.#bulk.add(stream);
  }
}
