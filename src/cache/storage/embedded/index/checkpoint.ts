import { type FileHandle, open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { crc32 } from '@node-rs/crc32';
import { yieldIfDue } from '../../../../lib/async/yield.ts';
import { hasErrno } from '../../../../lib/errors.ts';
import { readFileRange, syncDirectory } from '../../../../lib/fs/files.ts';
import { MiB } from '../../../../lib/units.ts';
import { DamageError } from '../checksums.ts';
import { DURABLE_CREATE_FLAGS, writeDurably } from '../durable-writes.ts';
import { type LogPosition, readFingerprint, readSlotEntry, SLOT_BYTES, SLOT_WORDS, type ValueEntry } from './entry.ts';
import { SEED_LENGTH } from './fingerprint.ts';
import { SHARD_COUNT, ValueIndex } from './value-index.ts';

/*
 * A checkpoint is a snapshot of the index, so that startup need not read the whole log. It is a series of sections,
 * each prefixed with its length and CRC-32. The first section holds the seed with which keys are hashed into
 * fingerprints, and a log position. Each of the others holds one index shard's entries, as fixed-size slots.
 */

/** The prefix is two 32-bit numbers: the length of the section's contents, and their checksum. */
const SECTION_PREFIX_LENGTH = 8;
/** The seed is followed by the log position: a 32-bit segment id and a 32-bit offset. */
const HEADER_LENGTH = SEED_LENGTH + 8;
const WRITE_SIZE = 4 * MiB;
/** Shards are loaded with spare capacity, so that replaying the log's tail does not immediately make them grow. */
const SHARD_HEADROOM = 1.1;

export interface IndexCheckpoint {
  readonly index: ValueIndex;
  /** Replaying the log from here brings the index up to date. */
  readonly position: LogPosition;
}

export function checkpointSize(entryCount: number): number {
  return HEADER_LENGTH + (SHARD_COUNT + 1) * SECTION_PREFIX_LENGTH + entryCount * SLOT_BYTES;
}

/**
 * Replaces the checkpoint atomically, and returns its size. The index may change during the write, because every such
 * change is also in the log after `position`.
 */
export async function writeCheckpoint(path: string, { index, position }: IndexCheckpoint): Promise<number> {
  let size: number;
  try {
    await using file = await open(tempPath(path), DURABLE_CREATE_FLAGS);
    const sections = new SectionWriter(file);
    sections.add(HEADER_LENGTH, (contents) => {
      contents.set(index.seed);
      contents.writeUInt32LE(position.segment, SEED_LENGTH);
      contents.writeUInt32LE(position.offset, SEED_LENGTH + 4);
    });
    for (const shard of index.shards) {
      sections.add(shard.count * SLOT_BYTES, (contents) => shard.packInto(viewAsSlots(contents)));
      await (sections.bufferedBytes < WRITE_SIZE ? yieldIfDue() : sections.flush());
    }
    size = await sections.flush();
    await rename(tempPath(path), path);
  } catch (error) {
    await removeTempCheckpoint(path);
    throw error;
  }
  await syncDirectory(dirname(path));
  return size;
}

export function removeTempCheckpoint(path: string): Promise<void> {
  return rm(tempPath(path), { force: true });
}

/**
 * Loads a checkpoint, keeping the entries that precede its log position and that `keep` accepts. Replaying the log
 * restores the later entries. `size` is the file's size in bytes. Returns undefined if there is no checkpoint, and
 * throws a `DamageError` if it is damaged.
 */
export async function readCheckpoint(
  path: string,
  keep: (entry: ValueEntry) => boolean,
): Promise<(IndexCheckpoint & { size: number }) | undefined> {
  try {
    await using file = await open(path, 'r');
    const { size } = await file.stat();
    const sections = new SectionReader(file, size);
    const header = await sections.next();
    if (header.length !== HEADER_LENGTH) throw new DamageError('its header is malformed');
    const index = new ValueIndex(Buffer.from(header.subarray(0, SEED_LENGTH)));
    const position = { segment: header.readUInt32LE(SEED_LENGTH), offset: header.readUInt32LE(SEED_LENGTH + 4) };
    for (const shard of index.shards) {
      const slots = viewAsSlots(await sections.next());
      shard.reserve((SHARD_HEADROOM * slots.length) / SLOT_WORDS);
      for (let at = 0; at < slots.length; at += SLOT_WORDS) {
        const entry = readSlotEntry(slots, at);
        if (isBefore(entry, position) && keep(entry)) index.set(readFingerprint(slots, at), entry);
      }
    }
    return { index, position, size };
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return undefined;
    throw hasErrno(error, 'EIO') ? new DamageError('the disk cannot read it') : error;
  }
}

function isBefore(a: LogPosition, b: LogPosition): boolean {
  return a.segment < b.segment || (a.segment === b.segment && a.offset < b.offset);
}

function tempPath(path: string): string {
  return `${path}.new`;
}

function viewAsSlots({ buffer, byteOffset, length }: Buffer): Int32Array {
  return new Int32Array(buffer, byteOffset, length >> 2);
}

/** The checksum has a non-zero seed, so that a zeroed file is not taken for a series of empty sections. */
function sectionChecksum(contents: Uint8Array): number {
  return crc32(contents, 1);
}

/**
 * Collects sections in a reused buffer. Every section's length is a multiple of 4, so each can be viewed as 32-bit
 * words.
 */
class SectionWriter {
  bufferedBytes = 0;
  readonly #file: FileHandle;
  #buffer = Buffer.alloc(0);
  #written = 0;

  constructor(file: FileHandle) {
    this.#file = file;
  }

  add(length: number, fill: (contents: Buffer) => void): void {
    const start = this.bufferedBytes + SECTION_PREFIX_LENGTH;
    if (start + length > this.#buffer.length) {
      const larger = Buffer.alloc(2 * (start + length));
      this.#buffer.copy(larger, 0, 0, this.bufferedBytes);
      this.#buffer = larger;
    }
    const contents = this.#buffer.subarray(start, start + length);
    fill(contents);
    this.#buffer.writeUInt32LE(length, this.bufferedBytes);
    this.#buffer.writeUInt32LE(sectionChecksum(contents), this.bufferedBytes + 4);
    this.bufferedBytes = start + length;
  }

  /** Writes the buffered sections, and returns the size of the file so far. */
  async flush(): Promise<number> {
    await writeDurably(this.#file.fd, this.#buffer.subarray(0, this.bufferedBytes), this.#written);
    this.#written += this.bufferedBytes;
    this.bufferedBytes = 0;
    return this.#written;
  }
}

class SectionReader {
  readonly #file: FileHandle;
  readonly #size: number;
  #buffer = Buffer.alloc(0);
  #offset = 0;

  constructor(file: FileHandle, size: number) {
    this.#file = file;
    this.#size = size;
  }

  /** Returns the next section's verified contents, which are valid only until the next call. */
  async next(): Promise<Buffer> {
    const prefix = await readFileRange(this.#file, this.#offset, SECTION_PREFIX_LENGTH);
    const start = this.#offset + SECTION_PREFIX_LENGTH;
    const length = prefix.length === SECTION_PREFIX_LENGTH ? prefix.readUInt32LE(0) : Number.POSITIVE_INFINITY;
    if (start + length > this.#size) throw new DamageError('it is truncated');
    // Allocate some extra, so that the buffer can be reused for a slightly larger section.
    if (length > this.#buffer.length) this.#buffer = Buffer.alloc(Math.ceil(1.25 * length));
    const contents = await readFileRange(this.#file, start, length, this.#buffer);
    if (sectionChecksum(contents) !== prefix.readUInt32LE(4)) throw new DamageError('it fails its checksum');
    this.#offset = start + length;
    return contents;
  }
}
