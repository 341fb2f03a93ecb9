import type { FileHandle } from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { Code, KilnError } from '../../../../lib/errors.ts';
import { MiB } from '../../../../lib/units.ts';
import { writeDurably } from '../durable-writes.ts';
import type { LogPosition } from '../index/entry.ts';
import { encodeLogRecord, estimateReplayCost, type LogRecord, recordLength } from './record.ts';
import type { LogSegment, LogSegments } from './segments.ts';

/** A request to append a record. Exactly one of its callbacks is called, and none of them may throw. */
export interface AppendRequest {
  readonly record: LogRecord;
  /** The disk space that the record takes. A large value is kept in a separate file, which is counted too. */
  readonly footprint: number;
  /** Called once the record is on disk, and before any later write begins. */
  onWritten(position: LogPosition): void;
  onFailed(error: unknown): void;
}

/**
 * An append that is valid only while the key's index entry is unchanged. It is either a tombstone or a copy. Eviction
 * frees space by deleting the oldest segment, so it first copies the values that it keeps to the end of the log.
 */
export interface ConditionalAppendRequest extends AppendRequest {
  /** Called just before the write. If it returns false, the record is skipped. */
  isCurrent(): boolean;
  onSkipped(): void;
}

interface OpenSegment {
  readonly segment: LogSegment;
  readonly file: FileHandle;
  /** The disk space that the segment's records and their files take. */
  footprint: number;
}

const MAX_WRITE_SIZE = 2 * MiB;

/**
 * Appends records to the log with group commit: all records that arrive while one write is syncing share the next
 * write. The queue has no limit of its own. Callers bound it by reserving space before they append and waiting for the
 * outcome.
 */
export class LogWriter implements AsyncDisposable {
  readonly #segments: LogSegments;
  readonly #segmentSize: number;
  /** Conditional appends go first in a write, so that a new value for the same key follows them in the log. */
  readonly #conditionalQueue: ConditionalAppendRequest[] = [];
  readonly #queue: AppendRequest[] = [];
  readonly #closeWaiters: (() => void)[] = [];
  #buffer = Buffer.alloc(0);
  #open: OpenSegment | undefined;
  #writing: Promise<void> | undefined;
  #position: LogPosition;
  #replayCost = 0;
  #isClosed = false;

  /** A segment is closed once its records and their files take `segmentSize`. */
  constructor(segments: LogSegments, segmentSize: number) {
    this.#segments = segments;
    this.#segmentSize = segmentSize;
    this.#position = { segment: segments.nextId, offset: 0 };
  }

  /** Every record before this position has been reported as written, and none after it. */
  get position(): LogPosition {
    return this.#position;
  }

  /**
   * The estimated time to replay, at the next startup, every record that this writer has written. The unit is the time
   * to read one byte of the log.
   */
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
    // The queue may never empty, so wait only until the writer finishes its current write and closes the segment.
    await new Promise<void>((resolve) => this.#closeWaiters.push(resolve));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#writing;
    this.#isClosed = true;
    // An append may have started another drain just before the writer closed. Wait for that one to end too.
    await this.#writing;
    await this.#closeSegment();
  }

  async #drain(): Promise<void> {
    // Let the other calls from this turn of the event loop join the first write.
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

  /** Dequeues records up to and including the one that reaches `maxBytes`. */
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
      // The segment's random salt and the record's offset seed the checksum of the record's header.
      encodeLogRecord(this.#buffer, at, record, { salt, offset: start + at });
      at += recordLength(record);
    }
    return this.#buffer.subarray(0, length);
  }

  /**
   * Truncates whatever a failed write left. If that fails too, closes the segment so that nothing is written after it.
   */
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
    // Every acknowledged record is already synced, so a failure to close loses nothing.
    await file?.close().catch(() => {});
    for (const resolve of waiters) resolve();
  }
}
