import { crc32 } from '@node-rs/crc32';
import { fileValueLength } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import type { Entry } from '../index/entry.ts';
import { MAX_KEY_LENGTH } from '../keys.ts';

/*
 * A record is a header, a key and a body. Numbers are little-endian.
 *
 *   0   u32  CRC-32 of the rest of the header and the key
 *   4   u32  CRC-32 of the body
 *   8   u32  length of the body
 *   12  u48  time of last use
 *   18  u8   type, with the top bit set in the first record of each write
 *   19  u8   length of the key
 *
 * The first checksum is seeded with the segment's random salt and the record's offset. A scan that has met damage looks
 * for the next valid header, and must not be fooled by a client's blob that contains what looks like a record.
 */

export enum RecordType {
  /** The body is the value. */
  VALUE = 1,
  /** The body names the file that holds the value. */
  FILE = 2,
  /** The key's value was removed. */
  TOMBSTONE = 3,
  /** The body lists the fingerprints of values that were used. There is no key. */
  USES = 4,
}

export const HEADER_LENGTH = 20;
const STARTS_WRITE = 0x80;

export interface LogRecord {
  readonly type: RecordType;
  readonly key: Buffer;
  readonly body: Uint8Array;
  readonly bodyChecksum: number;
  readonly usedAt: number;
}

export interface ParsedRecord extends LogRecord {
  readonly body: Buffer;
  /** Whether it began a write, which proves that all before it in its segment had been synced. */
  readonly startsWrite: boolean;
}

/** Where a record is, as far as its checksum cares. */
export interface Placement {
  readonly salt: number;
  readonly offset: number;
}

export function createRecord(type: RecordType, key: Buffer, body: Uint8Array, usedAt: number): LogRecord {
  return { type, key, body, bodyChecksum: crc32(body), usedAt };
}

export function hasIntactBody({ body, bodyChecksum }: LogRecord): boolean {
  return crc32(body) === bodyChecksum;
}

export function recordLength({ key, body }: LogRecord): number {
  return HEADER_LENGTH + key.length + body.length;
}

export function entryRecordLength({ keyLength, size, isFile }: Entry): number {
  return HEADER_LENGTH + keyLength + (isFile ? fileValueLength(size) : size);
}

/** Returns the disk space that a value takes: its record, and its file if it has one. */
export function entryFootprint(entry: Entry): number {
  return entryRecordLength(entry) + (entry.isFile ? fileFootprint(entry.size) : 0);
}

/** Estimates the time that a start needs to replay a record, as the bytes that it could read in that time. */
export function replayCost(record: LogRecord): number {
  return 1000 + recordLength(record) * (record.type === RecordType.USES ? 10 : 1);
}

/** Encodes a record at `at` in the bytes of one write. */
export function encodeRecord(target: Buffer, at: number, record: LogRecord, placement: Placement): void {
  const { key, body } = record;
  const bodyStart = at + HEADER_LENGTH + key.length;
  target.writeUInt32LE(record.bodyChecksum, at + 4);
  target.writeUInt32LE(body.length, at + 8);
  target.writeUIntLE(record.usedAt, at + 12, 6);
  target[at + 18] = record.type | (at === 0 ? STARTS_WRITE : 0);
  target[at + 19] = key.length;
  target.set(key, at + HEADER_LENGTH);
  target.set(body, bodyStart);
  target.writeUInt32LE(headerChecksum(target, at, bodyStart, placement), at);
}

/** Returns the length of the record at `at`, or undefined if no valid header and key are there. */
export function measureRecord(bytes: Buffer, at: number, placement: Placement): number | undefined {
  if (at + HEADER_LENGTH > bytes.length) return undefined;
  const type = (bytes[at + 18] as number) & ~STARTS_WRITE;
  const keyLength = bytes[at + 19] as number;
  const bodyStart = at + HEADER_LENGTH + keyLength;
  if (type < RecordType.VALUE || type > RecordType.USES) return undefined;
  if (keyLength > MAX_KEY_LENGTH || bodyStart > bytes.length) return undefined;
  if (bytes.readUInt32LE(at) !== headerChecksum(bytes, at, bodyStart, placement)) return undefined;
  return HEADER_LENGTH + keyLength + bytes.readUInt32LE(at + 8);
}

/** Parses a record that `measureRecord` has accepted. The key and the body are views, and the body is not checked. */
export function parseRecord(bytes: Buffer, at: number): ParsedRecord {
  const flags = bytes[at + 18] as number;
  const bodyStart = at + HEADER_LENGTH + (bytes[at + 19] as number);
  return {
    type: flags & ~STARTS_WRITE,
    key: bytes.subarray(at + HEADER_LENGTH, bodyStart),
    body: bytes.subarray(bodyStart, bodyStart + bytes.readUInt32LE(at + 8)),
    bodyChecksum: bytes.readUInt32LE(at + 4),
    usedAt: bytes.readUIntLE(at + 12, 6),
    startsWrite: flags >= STARTS_WRITE,
  };
}

function headerChecksum(bytes: Buffer, at: number, end: number, { salt, offset }: Placement): number {
  return crc32(bytes.subarray(at + 4, end), (salt ^ offset) >>> 0);
}
