import { open } from 'node:fs/promises';
import { DamageError } from '../checksums.ts';
import { decodeFileValue } from '../file-value.ts';
import { readCheckpoint, removeTempCheckpoint } from '../index/checkpoint.ts';
import type { LogPosition, ValueEntry } from '../index/entry.ts';
import { ValueIndex } from '../index/value-index.ts';
import { describeKey } from '../keys.ts';
import { entryRecordLength, estimateReplayCost, hasIntactBody, LogRecordType, recordLength } from '../log/record.ts';
import { type ScannedRecord, scanSegment } from '../log/scan.ts';
import type { LogSegment, LogSegments } from '../log/segments.ts';
import { decodeAccesses } from './access-journal.ts';

export interface RecoveryResult {
  readonly index: ValueIndex;
  /** The latest access time in the checkpoint and the log. */
  readonly latestAccessTime: number;
  /** The checkpoint's size, or 0 if it is missing or damaged. */
  readonly checkpointBytes: number;
  /** The estimated time to replay the records after the checkpoint, in units of the time to read one byte. */
  readonly replayCost: number;
  /** Descriptions of the damage that was found, up to `MAX_PROBLEMS` of them. */
  readonly problems: readonly string[];
  readonly lostValues: number;
}

/** A record that failed a checksum. Its key is known only if its header is intact. */
interface SuspectRecord {
  readonly offset: number;
  readonly key?: Buffer;
}

const LOG_START: LogPosition = { segment: 0, offset: 0 };
const MAX_PROBLEMS = 1000;

/**
 * Rebuilds the index from its snapshot (the checkpoint) and the log records after it, or from the whole log if the
 * checkpoint is missing or damaged. It needs no free disk space.
 */
export async function recoverIndex(checkpointPath: string, segments: LogSegments): Promise<RecoveryResult> {
  const recovery = new Recovery(segments);
  await removeTempCheckpoint(checkpointPath);
  const position = await recovery.loadCheckpoint(checkpointPath);
  // New segments must get higher ids than the one that the checkpoint names, or replay could skip their records.
  segments.skipPast(position.segment);
  const tail = [...segments].filter(({ id }) => id >= position.segment);
  for (const segment of tail) await recovery.replay(segment, segment.id === position.segment ? position.offset : 0);
  const last = tail.at(-1);
  if (last) {
    // A killed process may have written records without syncing them. Sync them before they become visible.
    await using file = await open(last.path, 'r');
    await file.datasync();
  }
  return recovery;
}

class Recovery implements RecoveryResult {
  index = new ValueIndex();
  latestAccessTime = 0;
  checkpointBytes = 0;
  replayCost = 0;
  lostValues = 0;
  readonly problems: string[] = [];
  readonly #segments: LogSegments;

  constructor(segments: LogSegments) {
    this.#segments = segments;
  }

  /** Returns the position from which the log must be replayed. */
  async loadCheckpoint(path: string): Promise<LogPosition> {
    let lostCount = 0;
    const keep = (entry: ValueEntry): boolean => {
      this.latestAccessTime = Math.max(this.latestAccessTime, entry.accessTime);
      // Eviction deletes segments from the oldest on, so an entry from before `oldestId` is merely stale. Any other
      // entry whose record is missing is damage.
      const segment = this.#segments.get(entry.segment);
      if (segment && entry.offset + entryRecordLength(entry) <= segment.length) return true;
      if (entry.segment >= oldestId) lostCount++;
      return false;
    };
    const oldestId = this.#segments.oldest?.id ?? Number.POSITIVE_INFINITY;
    try {
      const checkpoint = await readCheckpoint(path, keep);
      if (!checkpoint) return LOG_START;
      this.index = checkpoint.index;
      this.checkpointBytes = checkpoint.size;
      if (lostCount > 0) this.#report(`${lostCount} values were in parts of the log that are missing`, lostCount);
      return checkpoint.position;
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      const lostValues = 0;
      this.#report(`the checkpoint is damaged (${error.message}), so the index was rebuilt from the log`, lostValues);
      return LOG_START;
    }
  }

  /**
   * Applies a segment's records to the index. A bad record in the segment's last write may be a torn write that was
   * never acknowledged, so the key keeps its earlier value. Anywhere else it is damage, and the earlier value must be
   * dropped.
   */
  async replay(segment: LogSegment, start: number): Promise<void> {
    const suspects: SuspectRecord[] = [];
    let expectedOffset = start;
    for await (const batch of scanSegment(segment, start)) {
      for (const scanned of batch) {
        const { record, offset } = scanned;
        // A gap means that the scan skipped bytes that hold no intact record header.
        if (offset > expectedOffset) suspects.push({ offset: expectedOffset });
        // A write starts only after the one before it was synced, so the suspects so far were not torn writes.
        if (record.startsWrite && suspects.length > 0) this.#dropDamaged(suspects.splice(0), segment);
        if (hasIntactBody(record)) this.#apply(scanned);
        // An ACCESSES record only lists key hashes (fingerprints) of accessed values, so damage to it loses no value.
        else if (record.type !== LogRecordType.ACCESSES) suspects.push({ offset, key: Buffer.from(record.key) });
        expectedOffset = offset + recordLength(record);
        this.replayCost += estimateReplayCost(record);
      }
    }
  }

  #apply({ record, segment, offset }: ScannedRecord): void {
    const { index } = this;
    const { type, key, body, accessTime } = record;
    this.latestAccessTime = Math.max(this.latestAccessTime, accessTime);
    if (type === LogRecordType.ACCESSES) {
      for (const fingerprint of decodeAccesses(body)) {
        const entry = index.get(fingerprint);
        if (entry && entry.accessTime < accessTime) index.setAccessTime(fingerprint, accessTime);
      }
      return;
    }
    const fingerprint = index.fingerprint(key);
    if (type === LogRecordType.TOMBSTONE) {
      index.delete(fingerprint);
      return;
    }
    const isFile = type === LogRecordType.FILE;
    const size = isFile ? decodeFileValue(body).size : body.length;
    const replaced = index.set(fingerprint, { segment, offset, keyLength: key.length, size, isFile, accessTime });
    // Eviction's copy of a record can carry an earlier access time than the index already has. Keep the later time.
    if (replaced && replaced.accessTime > accessTime) index.setAccessTime(fingerprint, replaced.accessTime);
  }

  #dropDamaged(suspects: readonly SuspectRecord[], { id }: LogSegment): void {
    for (const { offset, key } of suspects) {
      if (key) this.index.delete(this.index.fingerprint(key));
      const subject = key ? describeKey(key) : `the record at ${offset} in segment ${id} of the log`;
      this.#report(`${subject} is damaged: it fails its checksum`, 1);
    }
  }

  #report(problem: string, lostValues: number): void {
    this.lostValues += lostValues;
    if (this.problems.length < MAX_PROBLEMS) this.problems.push(problem);
  }
}
