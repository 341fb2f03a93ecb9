import { KiB } from '../../lib/units.ts';
import type { FloodGuard } from './flood-guard.ts';
import { FrameWriter } from './frame-writer.ts';
import { DEFAULT_WINDOW, Flag, type FrameType } from './frames.ts';
import type { Stream } from './stream.ts';

/** A batch is closed at about this size, so a new response waits behind no more than this in the process. */
const BATCH_SIZE = 256 * KiB;
/** Long responses get at least this much of each batch, however many short ones there are. */
const BULK_SHARE = 64 * KiB;

interface ControlFrame {
  readonly type: FrameType;
  readonly streamId: number;
  readonly payload: Buffer;
  readonly flags: number;
}

/**
 * Decides what a connection sends next. Control frames go first. Then each stream that has newly become ready gets a
 * frame, which is all that a short response needs. Streams with more to send share the rest, a frame at a time.
 */
export class Sender {
  readonly writer = new FrameWriter();
  /** How many bytes of DATA the client will accept, over all streams. */
  window = DEFAULT_WINDOW;
  readonly #floods: FloodGuard;
  readonly #wake: () => void;
  #control: ControlFrame[] = [];
  #ready: Stream[] = [];
  /** A set keeps its order, so it serves as a queue from which a stream can also be removed. */
  readonly #bulk = new Set<Stream>();

  /** `wake` is called whenever there may be something new to send. */
  constructor(floods: FloodGuard, wake: () => void) {
    this.#floods = floods;
    this.#wake = wake;
  }

  /** The control frames and responses that wait only for the socket. */
  get backlog(): number {
    return this.#control.length + this.#ready.length;
  }

  get hasFrames(): boolean {
    return this.backlog > 0 || (this.#bulk.size > 0 && this.window > 0);
  }

  sendControl(type: FrameType, streamId: number, payload: Buffer, flags = Flag.NONE): void {
    this.#control.push({ type, streamId, payload, flags });
    this.#wake();
  }

  schedule(stream: Stream): void {
    if (stream.isScheduled) return;
    stream.isScheduled = true;
    this.#ready.push(stream);
    this.#wake();
  }

  /** Forgets a stream that was reset. Otherwise it would stay here for as long as the window is shut. */
  cancel(stream: Stream): void {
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
    while (served < this.#ready.length && writer.length < BATCH_SIZE) this.#serve(this.#ready[served++] as Stream);
    this.#ready = this.#ready.slice(served);

    const limit = Math.max(BATCH_SIZE, writer.length + BULK_SHARE);
    for (const stream of this.#bulk) {
      if (this.window <= 0 || writer.length >= limit) break;
      this.#bulk.delete(stream);
      this.#serve(stream);
    }
  }

  #serve(stream: Stream): void {
    const length = stream.writeFrames(this.writer, this.window);
    this.window -= length;
    if (length > 0) this.#floods.onProgress();
    stream.isScheduled = stream.canSendData;
    if (stream.isScheduled) this.#bulk.add(stream);
  }
}
