import { existsSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import { concatChunks } from '../../../lib/bytes.ts';
import { claimDirectory, readDirectoryVersion } from '../../../lib/db/owned-directory.ts';
import { Code, hasErrno, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { computeStreamDigest, formatDigest } from '../../../protocol/digest.ts';
import { ActionResultSchema } from '../../../protocol/proto/reapi.ts';
import { DamageError, isDamage } from './checksums.ts';
import { openStoreState, type StoreState } from './engine/store-state.ts';
import { decodeFileValue, type FileValue } from './file-value.ts';
import { LOG_DIRECTORY, STORE_FORMAT } from './format.ts';
import { isSamePosition } from './index/entry.ts';
import { describeKey, KeyKind, parseKey } from './keys.ts';
import { hasIntactBody } from './log/record.ts';
import { type ScannedRecord, scanSegment } from './log/scan.ts';
import { FORMAT_1_INDEX_FILE, format1FilePath, listFormat1Values, readFormat1Contents } from './upgrade/format-1.ts';
import { LmdbFile } from './upgrade/lmdb-file.ts';
import { lockAndUpgradeStore } from './upgrade/upgrade.ts';
import { readVerifiedRange } from './verified-reads.ts';

export interface StoreCheckOptions {
  /** Removes damaged values, and writes a new checkpoint (the index's snapshot on disk). */
  readonly repair: boolean;
  readonly onProblem: (problem: string) => void;
  /** Receives the progress of a format upgrade. */
  readonly log: Logger;
}

export interface StoreCheckCounts {
  /** The number of intact values, and their total size. */
  values: number;
  bytes: number;
  problems: number;
}

/** The bytes of a value that is stored inline, or the description of a large value's own file. */
type ValueContents = Uint8Array | (FileValue & { readonly path: string });

/**
 * Verifies every value's checksums and every blob's hash, in a store that no server has open. It does not change access
 * times. A store in the older, LMDB-based format 1 is checked in place, and is upgraded only by a repair.
 */
export async function checkStore(path: string, options: StoreCheckOptions): Promise<StoreCheckCounts> {
  if (![LOG_DIRECTORY, FORMAT_1_INDEX_FILE].some((name) => existsSync(join(path, name)))) {
    throw new KilnError(Code.NOT_FOUND, `${path} is not a store: it has no directory named ${LOG_DIRECTORY}`);
  }
  const checker = new StoreChecker(options);
  const oldFormat = { ...STORE_FORMAT, version: 1 };
  if (!options.repair && (await readDirectoryVersion(path, STORE_FORMAT)) === oldFormat.version) {
    using _lock = await claimDirectory(path, oldFormat);
    await checker.checkFormat1(path);
  } else {
    // The store's configured size, which sets the size of new log segments, is not known here. Estimate it from format
    // 1's index, which could take a third of the store. With no such index, new segments get the minimum size.
    const oldIndexSize = statSync(join(path, FORMAT_1_INDEX_FILE), { throwIfNoEntry: false })?.size ?? 0;
    const stateOptions = { capacity: 3 * oldIndexSize, log: options.log };
    using _lock = await lockAndUpgradeStore(path, stateOptions);
    await using state = await openStoreState(path, stateOptions);
    await checker.check(state);
  }
  return checker.counts;
}

class StoreChecker {
  readonly counts: StoreCheckCounts = { values: 0, bytes: 0, problems: 0 };
  readonly #options: StoreCheckOptions;

  constructor(options: StoreCheckOptions) {
    this.#options = options;
  }

  async check(state: StoreState): Promise<void> {
    const { recovered, index, segments, checkpointer } = state;
    // Opening the store has already recovered its index, and may have met damage in doing so.
    for (const problem of recovered.problems) this.#report(problem);
    for (const segment of [...segments]) {
      const indexedCount = index.countInSegment(segment.id);
      const seen = new Set<number>();
      for await (const batch of scanSegment(segment)) {
        for (const scanned of batch) if (await this.#checkRecord(state, scanned)) seen.add(scanned.offset);
      }
      // A scan skips a record that it cannot parse, so the damaged ones are the indexed records that were not seen.
      const damagedCount = indexedCount - seen.size;
      if (damagedCount === 0) continue;
      this.#report(`${damagedCount} records in segment ${segment.id} of the log are damaged`);
      if (this.#options.repair) await index.deleteInSegment(segment.id, (entry) => !seen.has(entry.offset));
    }
    if (this.#options.repair) await checkpointer.write();
  }

  async checkFormat1(path: string): Promise<void> {
    using lmdb = new LmdbFile(join(path, FORMAT_1_INDEX_FILE));
    for (const value of listFormat1Values(lmdb, (problem) => this.#report(problem)).values) {
      await this.#checkValue(value.key, () => {
        const contents = readFormat1Contents(lmdb, value);
        return contents instanceof Uint8Array ? contents : { ...contents, path: format1FilePath(path, value.id) };
      });
    }
  }

  /**
   * Checks a record if the index points to it, and returns true even if its value is damaged. Returns false for any
   * other record, such as one that was replaced.
   */
  async #checkRecord({ index, files, engineWriter }: StoreState, scanned: ScannedRecord): Promise<boolean> {
    const { key, body } = scanned.record;
    const entry = index.get(index.fingerprint(key));
    if (!entry || !isSamePosition(entry, scanned)) return false;
    const isIntact = hasIntactBody(scanned.record);
    const file = entry.isFile && isIntact ? decodeFileValue(body) : undefined;
    const isValid = await this.#checkValue(key, () => {
      if (!isIntact) throw new DamageError('its record fails its checksum');
      return file ? { ...file, path: files.path({ key, id: file.id }) } : body;
    });
    if (!isValid && this.#options.repair) await engineWriter.remove(key, entry, file);
    return true;
  }

  /**
   * Returns whether a value is intact. An error that may be temporary, such as EACCES, is thrown so that no repair
   * follows.
   */
  async #checkValue(key: Buffer, findContents: () => ValueContents): Promise<boolean> {
    try {
      const size = await verifyValue(key, readContents(key, findContents()));
      this.counts.values++;
      this.counts.bytes += size;
      return true;
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.#report(`${describeKey(key)} is damaged: ${error.message}`);
      return false;
    }
  }

  #report(problem: string): void {
    this.counts.problems++;
    this.#options.onProblem(problem);
  }
}

async function* readContents(key: Buffer, contents: ValueContents): AsyncGenerator<Uint8Array> {
  if (contents instanceof Uint8Array) return yield contents;
  await using file = await open(contents.path, 'r').catch((error) => {
    throw hasErrno(error, 'ENOENT') ? new DamageError('its file is missing') : error;
  });
  yield* readVerifiedRange(file, { ...contents, key }, { start: 0, end: contents.size });
}

/** Returns the value's size. Throws a `DamageError` if the contents do not match the key. */
async function verifyValue(key: Buffer, chunks: AsyncIterable<Uint8Array>): Promise<number> {
  const parsed = parseKey(key);
  if (!parsed) throw new DamageError('its key is malformed');
  const { kind, digest } = parsed;
  if (kind === KeyKind.ACTION_RESULT) {
    const bytes = await concatChunks(chunks);
    if (tryOrError(() => fromBinary(ActionResultSchema, bytes)) instanceof KilnError) {
      throw new DamageError('it is not a valid ActionResult');
    }
    return bytes.length;
  }
  const actual = await computeStreamDigest(digest.fn, chunks);
  // The digest in a chunk manifest's or zstd copy's key is that of the blob, not of these bytes, so it is not compared.
  if (kind === KeyKind.BLOB && formatDigest(actual) !== formatDigest(digest)) {
    throw new DamageError(`its actual digest is ${formatDigest(actual)}`);
  }
  return actual.size;
}
