import { join } from 'node:path';
import { CHECKSUM_SIZE, DamageError, verifyBlock } from '../checksums.ts';
import { type FileValue, fileValueLength } from '../file-value.ts';
import { FILES_DIRECTORY } from '../format.ts';
import { describeKey, parseKey } from '../keys.ts';
import type { LmdbExtent, LmdbFile, LmdbRow, LmdbTable } from './lmdb-file.ts';

/*
 * Format 1 is the store's previous layout. It has the same keys and checksums as the current format 2, stored in two
 * tables of an LMDB file. Numbers are big-endian.
 *
 *   entries   key -> access time in microseconds (f64), id (10 bytes), size (6), disk space of its file or 0 (6)
 *   contents  id, piece number (4) -> up to 4,064 bytes of the checksums, followed by the value if it has no file
 */

export const FORMAT_1_INDEX_FILE = 'index.mdb';
const ENTRY_LENGTH = 30;
const PIECE_LENGTH = 4064;
/** A later access time than this, in the year 2248, is taken for damage. */
const MAX_ACCESS_TIME_MS = 2 ** 43;

/** A format 1 value, and the locations of its contents in the LMDB file. */
export interface Format1Value {
  readonly key: Buffer;
  /** The id in hex, which also names the value's file if it has one. */
  readonly id: string;
  readonly size: number;
  readonly isFile: boolean;
  /** The time of the last access, in milliseconds since the Unix epoch, or 0 if it is not known. */
  readonly accessTime: number;
  readonly pieces: readonly LmdbExtent[];
}

export function format1FilePath(store: string, id: string): string {
  return join(store, FILES_DIRECTORY, id.slice(-2), id);
}

/** Returns the number of values in a format 1 index, and an iterable of them. Damaged ones are reported and skipped. */
export function listFormat1Values(
  lmdb: LmdbFile,
  onDamage: (problem: string) => void,
): { count: number; values: Iterable<Format1Value> } {
  try {
    const entries = lmdb.openTable('entries');
    const contents = lmdb.openTable('contents');
    if (entries && contents) return { count: entries.entries, values: readValues(lmdb, entries, contents, onDamage) };
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    onDamage(`the index cannot be read: ${error.message}`);
  }
  return { count: 0, values: [] };
}

/** Returns a small value's verified bytes, or a large value's `FileValue`. Throws a `DamageError` if it is damaged. */
export function readFormat1Contents(
  lmdb: LmdbFile,
  { key, id, size, isFile, pieces }: Format1Value,
): Buffer | FileValue {
  const contents = Buffer.concat(pieces.map((piece) => lmdb.read(piece)));
  if (isFile) return { id, size, checksums: contents };
  const data = contents.subarray(CHECKSUM_SIZE);
  // A value that has no file is a single block, so it has one checksum, at index 0.
  verifyBlock(key, data, contents, 0);
  return data;
}

function* readValues(
  lmdb: LmdbFile,
  entries: LmdbTable,
  contents: LmdbTable,
  onDamage: (problem: string) => void,
): Generator<Format1Value> {
  for (const row of lmdb.rows(entries, ({ message }) => onDamage(`some values cannot be found: ${message}`))) {
    try {
      yield parseEntry(lmdb, contents, row);
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      onDamage(`${describeKey(row.key)} is damaged: ${error.message}`);
    }
  }
}

function parseEntry(lmdb: LmdbFile, contents: LmdbTable, { key, value }: LmdbRow): Format1Value {
  if (!parseKey(key) || value.length !== ENTRY_LENGTH) throw new DamageError('its entry is malformed');
  const entry = lmdb.read(value);
  const id = entry.subarray(8, 18);
  const size = entry.readUIntBE(18, 6);
  const isFile = entry.readUIntBE(24, 6) > 0;
  const pieces: LmdbExtent[] = [];
  // `fileValueLength` is a fixed header plus the checksums, so this difference is the length of the checksums alone.
  const fileChecksumsLength = fileValueLength(size) - fileValueLength(0);
  for (let left = isFile ? fileChecksumsLength : CHECKSUM_SIZE + size; left > 0; ) {
    const pieceKey = Buffer.concat([id], id.length + 4);
    pieceKey.writeUInt32BE(pieces.length, id.length);
    const piece = lmdb.find(contents, pieceKey);
    if (piece?.length !== Math.min(left, PIECE_LENGTH)) throw new DamageError('its contents are missing');
    if (piece.offset + piece.length > lmdb.size) throw new DamageError('the index is truncated');
    pieces.push(piece);
    left -= piece.length;
  }
  // No checksum covers the access time, so an implausible one is replaced by 0.
  const accessTime = Math.floor(entry.readDoubleBE(0) / 1000);
  return {
    key,
    id: id.toString('hex'),
    size,
    isFile,
    accessTime: accessTime > 0 && accessTime < MAX_ACCESS_TIME_MS ? accessTime : 0,
    pieces,
  };
}
