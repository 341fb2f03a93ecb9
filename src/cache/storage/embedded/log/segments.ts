import { randomInt } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { type FileHandle, open, readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { forEachConcurrently } from '../../../../lib/async/batches.ts';
import { syncDirectory } from '../../../../lib/fs/files.ts';
import { DURABLE_CREATE_FLAGS } from '../durable-writes.ts';
import { fileFootprint } from '../footprint.ts';

/** One file of the log. Records are appended to the newest, and space is freed by deleting the oldest. */
export interface LogSegment {
  readonly id: number;
  /** A random number that seeds the checksums of the segment's record headers. */
  readonly salt: number;
  readonly path: string;
  /** The number of bytes that have been written and synced. */
  length: number;
}

/** A segment's file name is its decimal id and its hex salt. */
const SEGMENT_NAME = /^(\d{10})-([0-9a-f]{8})$/;

/** The segments of the log, in the order in which they were written. */
export class LogSegments implements Iterable<LogSegment> {
  readonly #directory: string;
  readonly #byId: Map<number, LogSegment>;
  #lastId: number;
  #bytes: number;

  static async open(directory: string): Promise<LogSegments> {
    mkdirSync(directory, { recursive: true });
    const segments = (await readdir(directory)).sort().flatMap((name) => {
      const [, id, salt] = SEGMENT_NAME.exec(name) ?? [];
      if (!id || !salt) return [];
      return { id: Number(id), salt: Number.parseInt(salt, 16), path: join(directory, name), length: 0 };
    });
    await forEachConcurrently(segments, 8, async (segment) => {
      segment.length = (await stat(segment.path)).size;
    });
    return new LogSegments(directory, segments);
  }

  private constructor(directory: string, segments: readonly LogSegment[]) {
    this.#directory = directory;
    this.#byId = new Map(segments.map((segment) => [segment.id, segment]));
    this.#lastId = segments.at(-1)?.id ?? 0;
    this.#bytes = segments.reduce((sum, { length }) => sum + fileFootprint(length), 0);
  }

  /** The disk space of all segments, with each file rounded up to whole blocks. */
  get bytes(): number {
    return this.#bytes;
  }

  get oldest(): LogSegment | undefined {
    return this.#byId.values().next().value;
  }

  /** The id that the next new segment will have. */
  get nextId(): number {
    return this.#lastId + 1;
  }

  get(id: number): LogSegment | undefined {
    return this.#byId.get(id);
  }

  [Symbol.iterator](): Iterator<LogSegment> {
    return this.#byId.values();
  }

  /**
   * Ensures that new segments get ids above `id`, even if that segment is missing. At startup, the log is replayed from
   * the last segment that the index saved as its checkpoint, and recovery calls this with that segment's id. A new
   * segment with a lower id would not be replayed after a crash, so its records would be lost.
   */
  skipPast(id: number): void {
    this.#lastId = Math.max(this.#lastId, id);
  }

  /** Creates an empty segment, syncs its directory entry, and opens it for `writeDurably`. */
  async create(): Promise<{ segment: LogSegment; file: FileHandle }> {
    const id = this.nextId;
    const salt = randomInt(2 ** 32);
    const path = join(this.#directory, `${String(id).padStart(10, '0')}-${salt.toString(16).padStart(8, '0')}`);
    const file = await open(path, DURABLE_CREATE_FLAGS);
    const segment = { id, salt, path, length: 0 };
    this.#lastId = id;
    this.#byId.set(id, segment);
    this.#bytes += fileFootprint(0);
    try {
      await syncDirectory(this.#directory);
    } catch (error) {
      await file.close();
      throw error;
    }
    return { segment, file };
  }

  /** Records that `bytes` were appended to a segment. */
  extend(segment: LogSegment, bytes: number): void {
    this.#bytes += fileFootprint(segment.length + bytes) - fileFootprint(segment.length);
    segment.length += bytes;
  }

  /** Deletes a segment. Resolves once a power cut cannot bring it back. */
  async remove(segment: LogSegment): Promise<void> {
    await rm(segment.path, { force: true });
    await syncDirectory(this.#directory);
    this.#byId.delete(segment.id);
    this.#bytes -= fileFootprint(segment.length);
  }
}
