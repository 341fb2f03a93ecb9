import { existsSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fromBinary } from '@bufbuild/protobuf';
import { concat } from '../../../lib/bytes.ts';
import { claimFolder, readFolderVersion } from '../../../lib/db/folder.ts';
import { Code, hasErrno, KilnError } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import { digestOfStream, formatDigest } from '../../../protocol/digest.ts';
import { ActionResultSchema } from '../../../protocol/proto/reapi.ts';
import { readChecked } from './checked-reads.ts';
import { DamageError, isDamage } from './checksums.ts';
import { openStoreState, type StoreState } from './engine/store-state.ts';
import { decodeFileValue, type FileValue } from './file-value.ts';
import { LOG_DIRECTORY, STORE_FORMAT } from './format.ts';
import { isSamePosition } from './index/entry.ts';
import { describeKey, Kind, parseKey } from './keys.ts';
import { hasIntactBody } from './log/record.ts';
import { type ScannedRecord, scanSegment } from './log/scan.ts';
import { listOldValues, OLD_INDEX_FILE, oldFilePath, readOldContents } from './upgrade/format-1.ts';
import { LmdbFile } from './upgrade/lmdb-file.ts';
import { claimAndUpgrade } from './upgrade/upgrade.ts';

export interface CheckOptions {
  readonly repair: boolean;
  readonly onProblem: (problem: string) => void;
  /** An upgrade reports its progress here. */
  readonly log: Logger;
}

export interface CheckCounts {
  /** The values that are whole, and their bytes. */
  values: number;
  bytes: number;
  problems: number;
}

type Contents = Uint8Array | (FileValue & { readonly path: string });

/**
 * Reads all of a store that no server is using, and holds each value against its checksums and each blob against its
 * hash. None of that counts as a use. A store of format 1 is checked as it is, and upgraded only by a repair.
 */
export async function checkStore(path: string, options: CheckOptions): Promise<CheckCounts> {
  if (![LOG_DIRECTORY, OLD_INDEX_FILE].some((name) => existsSync(join(path, name)))) {
    throw new KilnError(Code.NOT_FOUND, `${path} is not a store: it has no directory named ${LOG_DIRECTORY}`);
  }
  const checker = new Checker(options);
  const oldFormat = { ...STORE_FORMAT, version: 1 };
  if (!options.repair && (await readFolderVersion(path, STORE_FORMAT)) === oldFormat.version) {
    using _lock = await claimFolder(path, oldFormat);
    await checker.checkFormat1(path);
  } else {
    // The store's size is not known here, but format 1 kept its index to a third of it.
    const oldIndexSize = statSync(join(path, OLD_INDEX_FILE), { throwIfNoEntry: false })?.size ?? 0;
    const stateOptions = { capacity: 3 * oldIndexSize, log: options.log };
    using _lock = await claimAndUpgrade(path, stateOptions);
    await using state = await openStoreState(path, stateOptions);
    await checker.check(state);
  }
  return checker.counts;
}

class Checker {
  readonly counts: CheckCounts = { values: 0, bytes: 0, problems: 0 };
  readonly #options: CheckOptions;

  constructor(options: CheckOptions) {
    this.#options = options;
  }

  async check(state: StoreState): Promise<void> {
    const { recovered, index, segments, checkpointer } = state;
    for (const problem of recovered.problems) this.#report(problem);
    for (const segment of [...segments]) {
      const listed = index.countIn(segment.id);
      const seen = new Set<number>();
      for await (const run of scanSegment(segment)) {
        for (const scanned of run) if (await this.#checkRecord(state, scanned)) seen.add(scanned.offset);
      }
      const unseen = listed - seen.size;
      if (unseen === 0) continue;
      this.#report(`${unseen} records in segment ${segment.id} of the log are damaged`);
      if (this.#options.repair) await index.deleteIn(segment.id, (entry) => !seen.has(entry.offset));
    }
    if (this.#options.repair) await checkpointer.write();
  }

  async checkFormat1(path: string): Promise<void> {
    using lmdb = new LmdbFile(join(path, OLD_INDEX_FILE));
    for (const value of listOldValues(lmdb, (problem) => this.#report(problem)).values) {
      await this.#checkValue(value.key, () => {
        const contents = readOldContents(lmdb, value);
        return contents instanceof Uint8Array ? contents : { ...contents, path: oldFilePath(path, value.id) };
      });
    }
  }

  /** Returns false for a record that is not, or is no longer, a key's value. */
  async #checkRecord({ index, files, updates }: StoreState, scanned: ScannedRecord): Promise<boolean> {
    const { key, body } = scanned.record;
    const entry = index.get(index.fingerprint(key));
    if (!entry || !isSamePosition(entry, scanned)) return false;
    const isIntact = hasIntactBody(scanned.record);
    const file = entry.isFile && isIntact ? decodeFileValue(body) : undefined;
    const isWhole = await this.#checkValue(key, () => {
      if (!isIntact) throw new DamageError('its record fails its checksum');
      return file ? { ...file, path: files.path({ key, id: file.id }) } : body;
    });
    if (!isWhole && this.#options.repair) await updates.remove(key, entry, file);
    return true;
  }

  /** A failure to read that may pass, such as a missing permission, is thrown, and costs no value its place. */
  async #checkValue(key: Buffer, findContents: () => Contents): Promise<boolean> {
    try {
      const size = await verify(key, readContents(key, findContents()));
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

async function* readContents(key: Buffer, contents: Contents): AsyncGenerator<Uint8Array> {
  if (contents instanceof Uint8Array) return yield contents;
  await using file = await open(contents.path, 'r').catch((error) => {
    throw hasErrno(error, 'ENOENT') ? new DamageError('its file is gone') : error;
  });
  yield* readChecked(file, { ...contents, key }, { start: 0, end: contents.size });
}

/** Returns the value's size, or throws a `DamageError` if it is not what its key says. */
async function verify(key: Buffer, chunks: AsyncIterable<Uint8Array>): Promise<number> {
  const parsed = parseKey(key);
  if (!parsed) throw new DamageError('its key is malformed');
  const { kind, digest } = parsed;
  if (kind === Kind.ACTION_RESULT) {
    const bytes = await concat(chunks);
    if (attempt(() => fromBinary(ActionResultSchema, bytes)) instanceof KilnError) {
      throw new DamageError('it is not a result');
    }
    return bytes.length;
  }
  const found = await digestOfStream(digest.fn, chunks);
  if (kind === Kind.BLOB && formatDigest(found) !== formatDigest(digest)) {
    throw new DamageError(`its bytes are ${formatDigest(found)}`);
  }
  return found.size;
}
