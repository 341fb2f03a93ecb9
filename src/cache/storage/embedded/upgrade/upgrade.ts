import { existsSync, renameSync } from 'node:fs';
import { readdir, rm, truncate } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { awaitAll, forEachConcurrently } from '../../../../lib/async/batches.ts';
import { Teardown } from '../../../../lib/async/teardown.ts';
import { claimDirectory } from '../../../../lib/db/owned-directory.ts';
import { Code, hasCode, hasErrno, KilnError } from '../../../../lib/errors.ts';
import { syncDirectory } from '../../../../lib/fs/files.ts';
import type { Logger } from '../../../../lib/telemetry/log.ts';
import { SECOND } from '../../../../lib/units.ts';
import { DamageError } from '../checksums.ts';
import { openStoreState, type StoreState, type StoreStateOptions } from '../engine/store-state.ts';
import { FILES_DIRECTORY, STORE_FORMAT } from '../format.ts';
import { describeKey } from '../keys.ts';
import {
  FORMAT_1_INDEX_FILE,
  type Format1Value,
  format1FilePath,
  listFormat1Values,
  readFormat1Contents,
} from './format-1.ts';
import { LmdbFile } from './lmdb-file.ts';
import { listBands, readBand, removeBand, writeUpgradePlan } from './plan.ts';

/*
 * Format 1 kept its index and small values in an LMDB file, and format 2 keeps them in a log. An upgrade has three
 * steps. If the process is killed, the next start repeats the interrupted step.
 *
 *   1. Write the plan, a directory that records where each value is in the LMDB file. It divides that file into byte
 *      ranges, called bands, and lists each value under the band that holds its last byte. Nothing else has changed,
 *      so an older Kiln can still open the store.
 *   2. Mark the directory as format 2.
 *   3. For each band, last first: append its values to the log, rename their files, and truncate the LMDB file.
 */

const PLAN_DIRECTORY = 'upgrade';
/** LMDB's lock file, a compacted copy of the index, and the record of the space that each process had reserved. */
const FORMAT_1_LEFTOVERS = [`${FORMAT_1_INDEX_FILE}-lock`, `${FORMAT_1_INDEX_FILE}.compact`, 'ledger'];
const FORMAT_1_FILE_NAME = /^[0-9a-f]{20}$/;
const PROGRESS_INTERVAL = 5 * SECOND;
const MAX_LOGGED_PROBLEMS = 100;

/** Locks a store's directory, and upgrades it to the current format. Disposing of the result releases the lock. */
export async function lockAndUpgradeStore(path: string, options: StoreStateOptions): Promise<Disposable> {
  const upgrade = new Upgrade(path, options);
  await using teardown = new Teardown();
  const lock = await claimDirectory(path, STORE_FORMAT, {
    beforeMarking: () => upgrade.plan().catch(throwUpgradeError),
  });
  teardown.use(lock);
  // `claimDirectory` adds the store's path to errors from `plan`. This step has to add it itself.
  await upgrade.finish().catch((error) => throwUpgradeError(error, `cannot use the store ${path}: `));
  // The upgrade has succeeded, so `teardown` must not release the lock.
  teardown.move();
  return lock;
}

function throwUpgradeError(error: unknown, context = ''): never {
  const cause = KilnError.from(error);
  const advice = hasCode(cause, Code.RESOURCE_EXHAUSTED) ? 'Free up space on its disk' : 'Fix that problem';
  const problem = `its upgrade to format ${STORE_FORMAT.version} stopped: ${cause.message}`;
  throw new KilnError(Code.FAILED_PRECONDITION, `${context}${problem}. Nothing is lost. ${advice}, and start again`, {
    cause,
  });
}

class Upgrade {
  readonly #path: string;
  readonly #oldIndex: string;
  readonly #plan: string;
  readonly #options: StoreStateOptions;
  readonly #log: Logger;
  #problems = 0;
  #reportedAt = performance.now();

  constructor(path: string, options: StoreStateOptions) {
    this.#path = path;
    this.#oldIndex = join(path, FORMAT_1_INDEX_FILE);
    this.#plan = join(path, PLAN_DIRECTORY);
    this.#options = options;
    this.#log = options.log;
  }

  /** Writes the plan. Any earlier plan is discarded, because an older Kiln may have changed the store since. */
  async plan(): Promise<void> {
    if (!existsSync(this.#oldIndex)) return;
    await rm(this.#plan, { recursive: true, force: true });
    using lmdb = new LmdbFile(this.#oldIndex);
    const { count, values } = listFormat1Values(lmdb, (problem) => this.#reportDamage(problem));
    this.#log.info(`upgrading the store's ${count} values to format ${STORE_FORMAT.version}; it is safe to interrupt`);
    await writeUpgradePlan(this.#plan, lmdb.size, this.#withProgress(values, count));
  }

  /** Carries out the plan, if there is one. */
  async finish(): Promise<void> {
    if (!existsSync(this.#plan)) return;
    await using state = await openStoreState(this.#path, this.#options);
    const bands = await listBands(this.#plan);
    for (const [done, band] of bands.entries()) {
      this.#reportProgress('moving values', done / bands.length);
      using lmdb = new LmdbFile(this.#oldIndex);
      const dirsToSync = new Set<string>();
      for await (const values of readBand(band)) {
        await awaitAll(values.map((value) => this.#move(value, { lmdb, state, dirsToSync })));
      }
      await forEachConcurrently(dirsToSync, 8, syncDirectory);
      await removeBand(band);
      // This band's values are synced in the log, and every value that is left ends before `band.start`.
      await truncate(this.#oldIndex, band.start);
    }
    await this.#removeLeftovers();
    // If this fails, startup only takes longer, and then tries to write a checkpoint again.
    await state.checkpointer.write().catch(() => {});
    const losses = this.#problems > 0 ? `; ${this.#problems} damaged parts were skipped` : '';
    this.#log.info(`the store is upgraded, and holds ${state.index.count} values${losses}`);
  }

  async #move(
    value: Format1Value,
    context: { lmdb: LmdbFile; state: StoreState; dirsToSync: Set<string> },
  ): Promise<void> {
    const { key, id, isFile, accessTime } = value;
    const { index, files, engineWriter } = context.state;
    const newPath = files.path(value);
    // An interrupted upgrade may have moved this value without syncing the rename, so always sync the directory.
    if (isFile) context.dirsToSync.add(dirname(newPath));
    try {
      if (isFile) renameIdempotently(format1FilePath(this.#path, id), newPath);
      // An interrupted upgrade may already have put this value in the log.
      if (index.get(index.fingerprint(key))) return;
      const contents = readFormat1Contents(context.lmdb, value);
      const failure = await new Promise<KilnError | undefined>((resolve) =>
        contents instanceof Uint8Array
          ? engineWriter.putValue(key, contents, accessTime, resolve)
          : engineWriter.putFile(key, contents, accessTime, resolve),
      );
      if (failure) throw failure;
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      this.#reportDamage(`${describeKey(key)} is damaged: ${error.message}`);
    }
  }

  /**
   * Removes format 1's files. A value file that still has its old name was not in the plan, so nothing refers to it.
   * The plan's directory is removed last, because its presence is what makes the next start resume the upgrade.
   */
  async #removeLeftovers(): Promise<void> {
    const root = join(this.#path, FILES_DIRECTORY);
    for (const entry of await readdir(root, { withFileTypes: true })) {
      const names = entry.isDirectory() ? await readdir(join(root, entry.name)) : [];
      for (const name of names) if (FORMAT_1_FILE_NAME.test(name)) await rm(join(root, entry.name, name));
    }
    for (const name of [...FORMAT_1_LEFTOVERS, FORMAT_1_INDEX_FILE]) await rm(join(this.#path, name), { force: true });
    await syncDirectory(this.#path);
    await rm(this.#plan, { recursive: true });
  }

  *#withProgress(values: Iterable<Format1Value>, count: number): Generator<Format1Value> {
    let done = 0;
    for (const value of values) {
      this.#reportProgress('listing values', done++ / count);
      yield value;
    }
  }

  #reportProgress(step: string, fraction: number): void {
    if (performance.now() - this.#reportedAt < PROGRESS_INTERVAL) return;
    this.#reportedAt = performance.now();
    this.#log.info(`upgrading the store: ${step}, ${Math.floor(100 * fraction)}% done`);
  }

  #reportDamage(problem: string): void {
    if (this.#problems++ < MAX_LOGGED_PROBLEMS) this.#log.error(`the store's upgrade skips damaged data: ${problem}`);
  }
}

function renameIdempotently(from: string, to: string): void {
  try {
    renameSync(from, to);
  } catch (error) {
    if (!hasErrno(error, 'ENOENT')) throw error;
    if (!existsSync(to)) throw new DamageError('its file is missing');
  }
}
