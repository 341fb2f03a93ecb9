import { closeSync, openSync, read, readSync } from 'node:fs';
import { promisify } from 'node:util';
import { hasErrno } from '../../../../lib/errors.ts';
import type { ByteSpan } from '../../../../protocol/wire/field-cursor.ts';
import { DamageError } from '../checksums.ts';
import type { ValueEntry } from '../index/entry.ts';
import { ColdReadDetector } from './cold-read-detector.ts';
import { entryRecordLength, hasIntactBody, measureLogRecord, type ParsedLogRecord, parseLogRecord } from './record.ts';
import type { LogSegment, LogSegments } from './segments.ts';

interface OpenSegment {
  readonly fd: number;
  readonly segment: LogSegment;
  /** The table of open segments holds one reference, and so does each read in the thread pool. */
  refCount: number;
}

const MAX_OPEN_SEGMENTS = 512;
const readInPool = promisify(read);

/** Reads and verifies the records that index entries point to. Throws a `DamageError` if a record is damaged. */
export class LogReader implements Disposable {
  readonly #segments: LogSegments;
  readonly #descriptors = new Map<number, OpenSegment>();
  readonly #detector = new ColdReadDetector();

  constructor(segments: LogSegments) {
    this.#segments = segments;
  }

  /**
   * Reads a record synchronously into `target` at `at`. Returns undefined if recent reads missed the page cache, in
   * which case the caller should use `readInBackground`.
   */
  readIfCached(entry: ValueEntry, target: Buffer, at: number): ParsedLogRecord | undefined {
    const startedAt = performance.now();
    if (this.#detector.isCold(startedAt)) return undefined;
    const { fd, segment } = this.#open(entry.segment);
    const length = readSync(fd, target, at, entryRecordLength(entry), entry.offset);
    this.#detector.observe(startedAt, performance.now(), length);
    return verifyRecord({ bytes: target, start: at, end: at + length }, segment, entry);
  }

  /** Reads a record in the thread pool. The read succeeds even if the segment is deleted in the meantime. */
  async readInBackground(entry: ValueEntry): Promise<ParsedLogRecord> {
    const descriptor = this.#open(entry.segment);
    const bytes = Buffer.allocUnsafe(entryRecordLength(entry));
    descriptor.refCount++;
    try {
      const { bytesRead } = await readInPool(descriptor.fd, bytes, 0, bytes.length, entry.offset);
      return verifyRecord({ bytes, start: 0, end: bytesRead }, descriptor.segment, entry);
    } finally {
      release(descriptor);
    }
  }

  /** Closes a segment's descriptor. A deleted file keeps its disk space for as long as it is open. */
  close(id: number): void {
    const descriptor = this.#descriptors.get(id);
    this.#descriptors.delete(id);
    if (descriptor) release(descriptor);
  }

  [Symbol.dispose](): void {
    for (const id of this.#descriptors.keys()) this.close(id);
  }

  #open(id: number): OpenSegment {
    const existing = this.#descriptors.get(id);
    if (existing) return existing;
    // A Map keeps insertion order, so this closes the segment that was opened first.
    if (this.#descriptors.size >= MAX_OPEN_SEGMENTS) this.close(this.#descriptors.keys().next().value as number);
    const segment = this.#segments.get(id) as LogSegment;
    try {
      const descriptor = { fd: openSync(segment.path, 'r'), segment, refCount: 1 };
      this.#descriptors.set(id, descriptor);
      return descriptor;
    } catch (error) {
      throw hasErrno(error, 'ENOENT') ? new DamageError('its log segment is missing') : error;
    }
  }
}

function release(descriptor: OpenSegment): void {
  if (--descriptor.refCount === 0) closeSync(descriptor.fd);
}

function verifyRecord({ bytes, start, end }: ByteSpan, { salt }: LogSegment, entry: ValueEntry): ParsedLogRecord {
  const length = end - start;
  if (length < entryRecordLength(entry)) throw new DamageError('its log segment is truncated');
  // The header's checksum is seeded with the segment's salt and the record's offset.
  if (measureLogRecord(bytes, start, { salt, offset: entry.offset }) !== length) {
    throw new DamageError("its record's header is damaged");
  }
  const record = parseLogRecord(bytes, start);
  if (!hasIntactBody(record)) throw new DamageError('its record fails its checksum');
  return record;
}
