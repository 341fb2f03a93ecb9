import type { FileHandle } from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { Code, KilnError } from '../../../../lib/errors.ts';
import { MiB } from '../../../../lib/units.ts';
import { writeDurably } from '../durable-writes.ts';
import type { LogPosition } from '../index/entry.ts';
import { encodeLogRecord, estimateReplayCost, type LogRecord, recordLength } from './record.ts';
import type { LogSegment, LogSegments } from './segments.ts';

/** A record on its way to the log. Exactly one of its callbacks is called, and none of them may throw. */
export interface AppendRequest {
  readonly record: LogRecord;
  /** The disk space that the record stands for, its file included. */
  readonly footprint: number;
  /** Is called once the record is on disk, and before any later write begins. */
  onWritten(position: LogPosition): void;
  onFailed(error: unknown): void;
}

/** A record that is right only while the index says what it said: a copy of a value, or a tombstone. */
export interface ConditionalAppendRequest extends AppendRequest {
  /** Is asked just before the write. If it says no, nothing is written. */
  isCurrent(): boolean;
  onSkipped(): void;
}

interface OpenSegment {
  readonly segment: LogSegment;
  readonly file: FileHandle;
  footprint: number;
}

const MAX_WRITE_SIZE = 2 * MiB;

/**
 * Appends records to the log by group commit: all that arrive while one write is being synced share the next. Callers
 * bound the queue, by claiming space before they append and waiting for the outcome.
 */
export class LogWriter implements AsyncDisposable {
  readonly #segments: LogSegments;
  readonly #segmentSize: number;
  /** These go first in a write, so that a new value of the same key always comes after them in the log. */
  readonly #conditionalQueue: ConditionalAppendRequest[] = [];
  readonly #queue: AppendRequest[] = [];
  readonly #closeWaiters: (() => void)[] = [];
  #buffer = Buffer.alloc(0);
  #open: OpenSegment | undefined;
  #writing: Promise<void> | undefined;
  #position: LogPosition;
  #replayCost = 0;
  #isClosed = false;

  /** A segment is closed when its records, with their files, take `segmentSize`. */
  constructor(segments: LogSegments, segmentSize: number) {
    this.#segments = segments;
    this.#segmentSize = segmentSize;
    this.#position = { segment: segments.nextId, offset: 0 };
  }

  /** Every record before this position has been reported as written, and none after it. */
  get position(): LogPosition {
    return this.#position;
  }

  /** The sum of `replayCost` over all that this writer has written. */
  get replayCost(): number {
    return this.#replayCost;
  }

  append(append: AppendRequest): void {
    this.#queue.push(append);
    this.#writing ??= this.#drain();
  }

  appendIfCurrent(append: ConditionalAppendRequest): void {
    this.#conditionalQueue.push(append);
    this.#writing ??= this.#drain();
  }

  /** Resolves once nothing more will be written to this segment. */
  async closeIfOpen(segment: LogSegment): Promise<void> {
    if (segment.id < this.position.segment) return;
    this.#writing ??= this.#drain();
    // The writer may never be idle, so this waits for its next step and not for the end of its queue.
    await new Promise<void>((resolve) => this.#closeWaiters.push(resolve));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#writing;
    this.#isClosed = true;
    await this.#writing;
    await this.#closeSegment();
  }

  async #drain(): Promise<void> {
    // The rest of the calls that arrived in this turn of the event loop join the first write.
    await setImmediate();
    for (;;) {
      if (this.#closeWaiters.length > 0 || this.#isFull) await this.#closeSegment();
      else if (this.#conditionalQueue.length + this.#queue.length > 0) await this.#writeBatch();
      else break;
    }
    this.#writing = undefined;
  }

  get #isFull(): boolean {
    return this.#open !== undefined && this.#open.footprint >= this.#segmentSize;
  }

  async #writeBatch(): Promise<void> {
    try {
      if (this.#isClosed) throw new KilnError(Code.UNAVAILABLE, 'the store has been closed');
      this.#open ??= { ...(await this.#segments.create()), footprint: 0 };
    } catch (error) {
      for (const append of [...this.#conditionalQueue.splice(0), ...this.#queue.splice(0)]) append.onFailed(error);
      return;
    }
    const open = this.#open;
    const { segment } = open;
    const batch = this.#takeBatch(Math.min(MAX_WRITE_SIZE, this.#segmentSize - open.footprint));
    const bytes = this.#encode(batch, segment);
    try {
      await writeDurably(open.file.fd, bytes, segment.length);
    } catch (error) {
      await this.#undoWrite(open);
      for (const append of batch) append.onFailed(error);
      return;
    }
    let offset = segment.length;
    this.#segments.extend(segment, bytes.length);
    this.#position = { segment: segment.id, offset: segment.length };
    for (const append of batch) {
      open.footprint += append.footprint;
      this.#replayCost += estimateReplayCost(append.record);
      append.onWritten({ segment: segment.id, offset });
      offset += recordLength(append.record);
    }
  }

  /** Takes records up to and including the one that passes `room`. */
  #takeBatch(maxBytes: number): AppendRequest[] {
    const batch: AppendRequest[] = [];
    let left = maxBytes;
    const take = <Item extends AppendRequest>(queue: Item[], accept: (item: Item) => boolean): void => {
      let taken = 0;
      while (taken < queue.length && left > 0) {
        const item = queue[taken++] as Item;
        if (!accept(item)) continue;
        batch.push(item);
        left -= item.footprint;
      }
      queue.splice(0, taken);
    };
    take(this.#conditionalQueue, (append) => {
      if (append.isCurrent()) return true;
      append.onSkipped();
      return false;
    });
    take(this.#queue, () => true);
    return batch;
  }

  #encode(batch: readonly AppendRequest[], { salt, length: start }: LogSegment): Buffer {
    const length = batch.reduce((sum, { record }) => sum + recordLength(record), 0);
    if (length > this.#buffer.length) this.#buffer = Buffer.allocUnsafeSlow(2 * length);
    let at = 0;
    for (const { record } of batch) {
      encodeLogRecord(this.#buffer, at, record, { salt, offset: start + at });
      at += recordLength(record);
    }
    return this.#buffer.subarray(0, length);
  }

  /** Cuts off whatever a failed write left. If that fails too, the segment is not trusted with more. */
  async #undoWrite({ file, segment }: OpenSegment): Promise<void> {
    try {
      await file.truncate(segment.length);
      await file.datasync();
    } catch {
      await this.#closeSegment();
    }
  }

  async #closeSegment(): Promise<void> {
    const file = this.#open?.file;
    const waiters = this.#closeWaiters.splice(0);
    this.#open = undefined;
    this.#position = { segment: this.#segments.nextId, offset: 0 };
    // All that was acknowledged is synced already, so a failure to close loses nothing.
    await file?.close().catch(() => {});
    for (const resolve of waiters) resolve();
  }
}
