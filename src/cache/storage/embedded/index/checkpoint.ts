import { type FileHandle, open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { crc32 } from '@node-rs/crc32';
import { hasErrno } from '../../../../core/errors.ts';
import { readAt, syncFolder } from '../../../../core/files.ts';
import { pace } from '../../../../core/pace.ts';
import { MiB } from '../../../../core/units.ts';
import { DamageError } from '../checksums.ts';
import { CREATE_DURABLE, writeDurably } from '../durable-writes.ts';
import { type Entry, type Position, readEntry, readFingerprint, SLOT_BYTES, SLOT_WORDS } from './entry.ts';
import { SEED_LENGTH } from './fingerprint.ts';
import { SHARD_COUNT, ValueIndex } from './value-index.ts';

/*
 * A checkpoint is a copy of the index, which spares a start from reading the whole log. It is a series of sections, each
 * with its length and its CRC-32 in front. The first holds the fingerprints' seed and a position in the log, and each of
 * the others holds the slots of one shard.
 */

const SECTION_PREFIX = 8;
const HEADER_LENGTH = SEED_LENGTH + 8;
const WRITE_SIZE = 4 * MiB;

export interface Checkpoint {
  readonly index: ValueIndex;
  /** Replaying the log from here brings the index up to date. */
  readonly position: Position;
}

export function checkpointSize(entryCount: number): number {
  return HEADER_LENGTH + (SHARD_COUNT + 1) * SECTION_PREFIX + entryCount * SLOT_BYTES;
}

/**
 * Replaces the checkpoint atomically, and returns its size. The index may change meanwhile, since every such change is
 * also in the log after `position`.
 */
export async function writeCheckpoint(path: string, { index, position }: Checkpoint): Promise<number> {
  const header = Buffer.alloc(HEADER_LENGTH);
  header.set(index.seed);
  header.writeUInt32LE(position.segment, SEED_LENGTH);
  header.writeUInt32LE(position.offset, SEED_LENGTH + 4);
  let size = 0;
  try {
    await using file = await open(draftPath(path), CREATE_DURABLE);
    const unwritten = encodeSection(header);
    for (const shard of index.shards) {
      unwritten.push(...encodeSection(new Uint8Array(shard.pack().buffer)));
      await pace();
      if (shard !== index.shards.at(-1) && unwritten.reduce((sum, { length }) => sum + length, 0) < WRITE_SIZE)
        continue;
      const bytes = Buffer.concat(unwritten.splice(0));
      await writeDurably(file.fd, bytes, size);
      size += bytes.length;
    }
    await rename(draftPath(path), path);
  } catch (error) {
    await removeCheckpointDraft(path);
    throw error;
  }
  await syncFolder(dirname(path));
  return size;
}

export function removeCheckpointDraft(path: string): Promise<void> {
  return rm(draftPath(path), { force: true });
}

/**
 * Loads the entries from before the checkpoint's position that `keep` accepts. Returns undefined if there is no
 * checkpoint, and throws a `DamageError` if it is damaged.
 */
export async function readCheckpoint(
  path: string,
  keep: (entry: Entry) => boolean,
): Promise<(Checkpoint & { size: number }) | undefined> {
  try {
    await using file = await open(path, 'r');
    const { size } = await file.stat();
    const sections = new SectionReader(file, size);
    const header = await sections.next();
    if (header.length !== HEADER_LENGTH) throw new DamageError('its header is malformed');
    const index = new ValueIndex(Buffer.from(header.subarray(0, SEED_LENGTH)));
    const position = { segment: header.readUInt32LE(SEED_LENGTH), offset: header.readUInt32LE(SEED_LENGTH + 4) };
    for (const shard of index.shards) {
      const { buffer, length } = await sections.next();
      const slots = new Int32Array(buffer, 0, length >> 2);
      shard.reserve(length / SLOT_BYTES);
      for (let at = 0; at < slots.length; at += SLOT_WORDS) {
        const entry = readEntry(slots, at);
        if (isBefore(entry, position) && keep(entry)) index.set(readFingerprint(slots, at), entry);
      }
    }
    return { index, position, size };
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return undefined;
    throw hasErrno(error, 'EIO') ? new DamageError('the disk cannot read it') : error;
  }
}

function isBefore(a: Position, b: Position): boolean {
  return a.segment < b.segment || (a.segment === b.segment && a.offset < b.offset);
}

function draftPath(path: string): string {
  return `${path}.new`;
}

function encodeSection(contents: Uint8Array): Uint8Array[] {
  const prefix = Buffer.alloc(SECTION_PREFIX);
  prefix.writeUInt32LE(contents.length, 0);
  prefix.writeUInt32LE(sectionChecksum(contents), 4);
  return [prefix, contents];
}

/** The checksum is seeded so that a run of zeros does not pass for an empty section. */
function sectionChecksum(contents: Uint8Array): number {
  return crc32(contents, 1);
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

  /** The bytes start their own `ArrayBuffer`, and are valid until the next call. */
  async next(): Promise<Buffer> {
    const prefix = await readAt(this.#file, this.#offset, SECTION_PREFIX);
    const start = this.#offset + SECTION_PREFIX;
    const length = prefix.length === SECTION_PREFIX ? prefix.readUInt32LE(0) : Number.POSITIVE_INFINITY;
    if (start + length > this.#size) throw new DamageError('it is cut short');
    if (length > this.#buffer.length) this.#buffer = Buffer.alloc(Math.ceil(1.25 * length));
    const contents = await readAt(this.#file, start, length, this.#buffer);
    if (sectionChecksum(contents) !== prefix.readUInt32LE(4)) throw new DamageError('it fails its checksum');
    this.#offset = start + length;
    return contents;
  }
}
