import { type FileHandle, open } from 'node:fs/promises';
import { hasErrno } from '../../../../lib/errors.ts';
import { readFileRange } from '../../../../lib/fs/files.ts';
import { KiB } from '../../../../lib/units.ts';
import { DISK_BLOCK_SIZE } from '../footprint.ts';
import type { LogPosition } from '../index/entry.ts';
import { MAX_KEY_LENGTH } from '../keys.ts';
import { measureLogRecord, type ParsedLogRecord, parseLogRecord, RECORD_HEADER_LENGTH } from './record.ts';
import type { LogSegment } from './segments.ts';

export interface ScannedRecord extends LogPosition {
  readonly record: ParsedLogRecord;
}

/* These two limits keep a batch small, because callers process it without yielding to the event loop. */
const READ_SIZE = 256 * KiB;
const MAX_BATCH_RECORDS = 500;

const MAX_HEADER_AND_KEY_LENGTH = RECORD_HEADER_LENGTH + MAX_KEY_LENGTH;

/**
 * Yields a segment's records in batches, without verifying their bodies. After damage it resumes at the next valid
 * header, so only the damaged records are lost. A missing segment yields nothing.
 */
export async function* scanSegment(segment: LogSegment, start = 0): AsyncGenerator<ScannedRecord[]> {
  await using file = await open(segment.path, 'r').catch((error) => {
    if (!hasErrno(error, 'ENOENT')) throw error;
    return undefined;
  });
  if (!file) return;
  const { id, salt } = segment;
  const end = Math.min(segment.length, (await file.stat()).size);
  let readSize = READ_SIZE;
  for (let base = start; base < end; ) {
    const bytes = await readOrZeros(file, base, Math.min(readSize, end - base));
    // A header near the end of the buffer may be incomplete, so leave that part for the next read.
    const limit = base + bytes.length === end ? bytes.length : bytes.length - MAX_HEADER_AND_KEY_LENGTH;
    let batch: ScannedRecord[] = [];
    let at = 0;
    readSize = READ_SIZE;
    while (at < limit) {
      const offset = base + at;
      // `measureLogRecord` returns undefined unless the header's checksum, seeded by `salt` and `offset`, is valid.
      const length = measureLogRecord(bytes, at, { salt, offset });
      if (length === undefined || offset + length > end) {
        // No complete record starts here, so search on from the next byte.
        at++;
      } else if (at + length > bytes.length) {
        // The record runs past the buffer. Read again from its start, with enough space for all of it.
        readSize += length;
        break;
      } else {
        batch.push({ segment: id, offset, record: parseLogRecord(bytes, at) });
        at += length;
        if (batch.length < MAX_BATCH_RECORDS) continue;
        yield batch;
        batch = [];
      }
    }
    if (batch.length > 0) yield batch;
    base += at;
  }
}

/** Reads `length` bytes. On an I/O error it bisects the range, and substitutes zeros for the unreadable disk blocks. */
async function readOrZeros(file: FileHandle, position: number, length: number): Promise<Buffer> {
  try {
    const bytes = await readFileRange(file, position, length);
    // `Buffer.concat` pads a short read with zeros.
    return bytes.length === length ? bytes : Buffer.concat([bytes], length);
  } catch (error) {
    if (!hasErrno(error, 'EIO')) throw error;
    if (length <= DISK_BLOCK_SIZE) return Buffer.alloc(length);
    const half = length >> 1;
    return Buffer.concat([
      await readOrZeros(file, position, half),
      await readOrZeros(file, position + half, length - half),
    ]);
  }
}
