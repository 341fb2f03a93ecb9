import { crc32 } from '@node-rs/crc32';
import { fileValueLength } from '../file-value.ts';
import { fileFootprint } from '../footprint.ts';
import type { ValueEntry } from '../index/entry.ts';
import { MAX_KEY_LENGTH } from '../keys.ts';

/*
 * A record is a header, a key and a body. Numbers are little-endian.
 *
 *   0   u32  CRC-32 of the rest of the header and the key
 *   4   u32  CRC-32 of the body
 *   8   u32  length of the body
 *   12  u48  access time, in milliseconds since the Unix epoch
 *   18  u8   type, with the top bit set in the first record of each write
 *   19  u8   length of the key
 *
 * A "write" is a group of records that is appended to a segment (one file of the log) and synced together.
 *
 * The header's checksum is seeded with the segment's random salt and the record's offset. After damage, a scan searches
 * for the next valid header, and the seed stops it from mistaking bytes inside a client's blob for a record.
 */

export enum LogRecordType {
  /** The body is the value. */
  VALUE = 1,
  /** The body names the file that holds the value. */
  FILE = 2,
  /** The key's value was removed. */
  TOMBSTONE = 3,
  /** The body lists the key hashes (fingerprints) of values that were accessed. The record has no key. */
  ACCESSES = 4,
}

export const RECORD_HEADER_LENGTH = 20;
const STARTS_WRITE = 0x80;

export interface LogRecord {
  readonly type: LogRecordType;
  readonly key: Buffer;
  readonly body: Uint8Array;
  readonly bodyChecksum: number;
  readonly accessTime: number;
}

export interface ParsedLogRecord extends LogRecord {
  readonly body: Buffer;
  /** Whether the record is the first of a write, which proves that everything before it in the segment was synced. */
  readonly startsWrite: boolean;
}

/** The segment's salt and the record's offset, which together seed the header's checksum. */
export interface RecordPlacement {
  readonly salt: number;
  readonly offset: number;
}

export function createLogRecord(type: LogRecordType, key: Buffer, body: Uint8Array, accessTime: number): LogRecord {
  return { type, key, body, bodyChecksum: crc32(body), accessTime };
}

export function hasIntactBody({ body, bodyChecksum }: LogRecord): boolean {
  return crc32(body) === bodyChecksum;
}

export function recordLength({ key, body }: LogRecord): number {
  return RECORD_HEADER_LENGTH + key.length + body.length;
}

/** Returns the length of the record that an index entry points to. */
export function entryRecordLength({ keyLength, size: valueSize, isFile }: ValueEntry): number {
  // If the value is in a file, the body holds only that file's id, size and checksums.
  return RECORD_HEADER_LENGTH + keyLength + (isFile ? fileValueLength(valueSize) : valueSize);
}

/** Returns the disk space that a value takes: its record, and its file if it has one. */
export function entryFootprint(entry: ValueEntry): number {
  return entryRecordLength(entry) + (entry.isFile ? fileFootprint(entry.size) : 0);
}

/**
 * Estimates the time to replay a record at startup, in units of the time to read one byte. Each record has a fixed
 * cost. An ACCESSES record costs more for each byte, because each fingerprint in it needs a lookup in the index.
 */
export function estimateReplayCost(record: LogRecord): number {
  const fixedCost = 1000;
  const costPerByte = record.type === LogRecordType.ACCESSES ? 10 : 1;
  return fixedCost + recordLength(record) * costPerByte;
}

/** Encodes a record at `at` in `target`, which holds one write. The record at 0 is flagged as starting the write. */
export function encodeLogRecord(target: Buffer, at: number, record: LogRecord, placement: RecordPlacement): void {
  const { key, body } = record;
  const bodyStart = at + RECORD_HEADER_LENGTH + key.length;
  target.writeUInt32LE(record.bodyChecksum, at + 4);
  target.writeUInt32LE(body.length, at + 8);
  target.writeUIntLE(record.accessTime, at + 12, 6);
  target[at + 18] = record.type | (at === 0 ? STARTS_WRITE : 0);
  target[at + 19] = key.length;
  target.set(key, at + RECORD_HEADER_LENGTH);
  target.set(body, bodyStart);
  target.writeUInt32LE(headerChecksum(target, at, bodyStart, placement), at);
}

/** Returns the length of the record at `at`, or undefined if no valid header and key are there. */
export function measureLogRecord(bytes: Buffer, at: number, placement: RecordPlacement): number | undefined {
  if (at + RECORD_HEADER_LENGTH > bytes.length) return undefined;
  const type = (bytes[at + 18] as number) & ~STARTS_WRITE;
  const keyLength = bytes[at + 19] as number;
  const bodyStart = at + RECORD_HEADER_LENGTH + keyLength;
  if (type < LogRecordType.VALUE || type > LogRecordType.ACCESSES) return undefined;
  if (keyLength > MAX_KEY_LENGTH || bodyStart > bytes.length) return undefined;
  if (bytes.readUInt32LE(at) !== headerChecksum(bytes, at, bodyStart, placement)) return undefined;
  return RECORD_HEADER_LENGTH + keyLength + bytes.readUInt32LE(at + 8);
}

/** Parses a record that `measureLogRecord` accepted. The key and body are views, and the body is not verified. */
export function parseLogRecord(bytes: Buffer, at: number): ParsedLogRecord {
  const flags = bytes[at + 18] as number;
  const bodyStart = at + RECORD_HEADER_LENGTH + (bytes[at + 19] as number);
  return {
    type: flags & ~STARTS_WRITE,
    key: bytes.subarray(at + RECORD_HEADER_LENGTH, bodyStart),
    body: bytes.subarray(bodyStart, bodyStart + bytes.readUInt32LE(at + 8)),
    bodyChecksum: bytes.readUInt32LE(at + 4),
    accessTime: bytes.readUIntLE(at + 12, 6),
    startsWrite: flags >= STARTS_WRITE,
  };
}

function headerChecksum(bytes: Buffer, at: number, end: number, { salt, offset }: RecordPlacement): number {
  return crc32(bytes.subarray(at + 4, end), (salt ^ offset) >>> 0);
}
