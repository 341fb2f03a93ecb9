import { awaitAll } from '../../../../lib/async/batches.ts';
import { yieldIfDue } from '../../../../lib/async/yield.ts';
import { hasErrno } from '../../../../lib/errors.ts';
import { decodeFileValue } from '../file-value.ts';
import { isSamePosition, type ValueEntry } from '../index/entry.ts';
import type { KeyFingerprint } from '../index/fingerprint.ts';
import type { ValueIndex } from '../index/value-index.ts';
import type { LogReader } from '../log/log-reader.ts';
import type { LogWriter } from '../log/log-writer.ts';
import { entryFootprint, hasIntactBody, LogRecordType, type ParsedLogRecord } from '../log/record.ts';
import { scanSegment } from '../log/scan.ts';
import type { LogSegment, LogSegments } from '../log/segments.ts';
import type { AccessClock } from './access-clock.ts';
import { findEvictionCutoff, measureAccessTimeRange } from './eviction-cutoff.ts';
import { EvictionReporter, type RetentionOptions } from './eviction-reporter.ts';
import type { FileJanitor, RetiredFile } from './file-janitor.ts';

export interface EvictorDeps extends RetentionOptions {
  readonly index: ValueIndex;
  readonly segments: LogSegments;
  readonly segmentSize: number;
  readonly reader: LogReader;
  readonly writer: LogWriter;
  readonly janitor: FileJanitor;
  readonly accessClock: AccessClock;
  readonly onDamage: (problem: string, lostValues: number) => void;
}

interface LiveValue {
  readonly fingerprint: KeyFingerprint;
  readonly entry: ValueEntry;
  readonly record: ParsedLogRecord;
}

/**
 * The cutoff is the latest access time that an evicted value may have. Finding it scans the index, so it is reused
 * until eviction has processed this fraction of the store.
 */
const CUTOFF_REFRESH_FRACTION = 1 / 8;
/**
 * While garbage, such as replaced values, takes more than this fraction of the store and more than two segments,
 * eviction keeps every live value and frees only the garbage.
 */
const MIN_GARBAGE_FRACTION = 1 / 8;
/** A cutoff that is earlier than every access time. */
const KEEP_ALL = -1;

/**
 * Frees space one log segment at a time, oldest first. Values that were accessed after the cutoff are copied to the end
 * of the log, the rest are evicted, and the segment is deleted. For a value in a file, only its record is copied.
 *
 * Because segments are deleted strictly in order, a tombstone or newer value always outlives the record that it hides.
 */
export class Evictor {
  readonly #deps: EvictorDeps;
  readonly #reporter: EvictionReporter;
  /**
   * Evicted values' files. They are deleted after their segment, or a crash could restore a record that has no file.
   */
  readonly #retired: RetiredFile[] = [];
  #cutoff = KEEP_ALL;
  #bytesUntilNextCutoff = 0;
  #running: Promise<boolean> | undefined;

  constructor(deps: EvictorDeps) {
    this.#deps = deps;
    this.#reporter = new EvictionReporter(deps);
  }

  /** Evicts the oldest segment, or joins the eviction in progress. Resolves to false if the log is empty. */
  evictSegment(): Promise<boolean> {
    this.#running ??= this.#evictOldest().finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  async idle(): Promise<void> {
    await this.#running?.catch(() => {});
  }

  async #evictOldest(): Promise<boolean> {
    const { index, segments, reader, writer, janitor, onDamage } = this.#deps;
    const segment = segments.oldest;
    if (!segment) return false;
    await writer.closeIfOpen(segment);
    if (index.countInSegment(segment.id) > 0) await this.#evacuate(segment);
    // Any entry that still points into the segment has a record that `#evacuate` found unreadable or damaged.
    const unreadable = index.countInSegment(segment.id);
    if (unreadable > 0) {
      await index.deleteInSegment(segment.id);
      onDamage(`${unreadable} records in segment ${segment.id} of the log are damaged`, unreadable);
      // Those records may have named files. A sweep deletes the files that are not in the index.
      janitor.requestSweep();
    }
    reader.close(segment.id);
    await segments.remove(segment);
    await janitor.remove(this.#retired.splice(0));
    return true;
  }

  /** Copies or evicts each value that the index still finds in this segment. */
  async #evacuate(segment: LogSegment): Promise<void> {
    const { index } = this.#deps;
    if (this.#bytesUntilNextCutoff <= 0) await this.#refreshCutoff();
    for await (const batch of scanSegment(segment)) {
      const copies: Promise<void>[] = [];
      for (const scanned of batch) {
        const { record } = scanned;
        if (record.type !== LogRecordType.VALUE && record.type !== LogRecordType.FILE) continue;
        const fingerprint = index.fingerprint(record.key);
        const entry = index.get(fingerprint);
        if (!entry || !isSamePosition(entry, scanned)) continue;
        // A damaged body could name the wrong file to delete, so `#evictOldest` drops this entry instead. An inline
        // value needs no check: its copy keeps the old checksum, so a read still detects the damage.
        if (entry.isFile && !hasIntactBody(record)) continue;
        this.#bytesUntilNextCutoff -= entryFootprint(entry);
        if (entry.accessTime > this.#cutoff) copies.push(this.#copyForward({ fingerprint, entry, record }));
        else this.#drop({ fingerprint, entry, record });
      }
      await awaitAll(copies);
      await yieldIfDue();
    }
  }

  async #refreshCutoff(): Promise<void> {
    const { index, accessClock, clock, retentionMs, segments, segmentSize } = this.#deps;
    const occupied = segments.bytes + index.fileBytes;
    // `range.bytes` is the space that the live values take.
    const range = await measureAccessTimeRange(index);
    const garbage = occupied - range.bytes;
    const canCompact = garbage > Math.max(occupied * MIN_GARBAGE_FRACTION, 2 * segmentSize);
    // Clients count on a value for `retentionMs` after its last access, so the cutoff spares those values if it can.
    this.#cutoff = canCompact ? KEEP_ALL : await findEvictionCutoff(index, range, clock.now() - retentionMs);
    // Any access from here on must be more recent than the cutoff.
    accessClock.tick();
    this.#bytesUntilNextCutoff = occupied * CUTOFF_REFRESH_FRACTION;
  }

  /**
   * Copies a value's record to the end of the log. If the disk has no space for the copy, evicts the value instead, so
   * eviction works even on a completely full disk.
   */
  async #copyForward(value: LiveValue): Promise<void> {
    const { index, writer } = this.#deps;
    const { fingerprint, entry, record } = value;
    const findUnchanged = (): ValueEntry | undefined => {
      const current = index.get(fingerprint);
      return isSamePosition(current, entry) ? current : undefined;
    };
    try {
      await new Promise<void>((resolve, reject) =>
        writer.appendIfCurrent({
          record: { ...record, accessTime: entry.accessTime },
          footprint: entryFootprint(entry),
          isCurrent: () => findUnchanged() !== undefined,
          onWritten(position) {
            const current = findUnchanged();
            if (current) index.set(fingerprint, { ...current, ...position });
            resolve();
          },
          onSkipped: resolve,
          onFailed: reject,
        }),
      );
    } catch (error) {
      if (!hasErrno(error, 'ENOSPC', 'EDQUOT')) throw error;
      if (findUnchanged()) this.#drop(value);
    }
  }

  #drop({ fingerprint, entry, record }: LiveValue): void {
    const { index, janitor } = this.#deps;
    index.delete(fingerprint);
    if (entry.isFile) this.#retired.push(janitor.retire(record.key, decodeFileValue(record.body)));
    this.#reporter.report(entry.accessTime);
  }
}
