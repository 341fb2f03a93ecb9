import { chmodSync, constants, fstatSync, lstatSync, writeSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { forEachConcurrently, zip } from '../core/batches.ts';
import { type Digest, formatDigest } from '../core/digest.ts';
import { openDescriptor } from '../core/files.ts';
import { pace } from '../core/pace.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { digestOfFile, download } from '../trees/transfers.ts';
import { type Content, type Copy, contentKey, type InputCache } from './input-cache.ts';

const CLONES_AT_ONCE = 4;
/** File times move in ticks of up to 10 ms. */
const TICK_WAITS = 12;

/** The cached files that one action has borrowed. They go back to the cache only if they are shown to be untouched. */
export class Loan implements AsyncDisposable {
  readonly #cache: InputCache;
  /** Those that are known to hold their content. */
  readonly #copies = new Map<string, Copy>();
  /** A time, by the file system's clock, that is after every change of the worker's and before any of the action's. */
  #fence: bigint | undefined;

  constructor(cache: InputCache) {
    this.#cache = cache;
  }

  /** Gets a copy of each content. Returns the blobs that are not in the CAS. */
  async borrow(contents: readonly Content[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const wanted = [...new Map(contents.map((content) => [contentKey(content), content])).values()];
    const absent = wanted.filter((content) => !this.#keep(this.#cache.take(content)));
    const held = new Map(absent.map((content) => [content, this.#cache.sibling(content)]));
    const fetch = (copies: Copy[]): Promise<Copy[]> => download(blobs, copies, signal);

    // Its own downloads come first, so that two loans never wait for each other.
    const missing = await this.#fill(
      absent.filter((content) => !held.get(content)),
      fetch,
    );
    const siblings = [...held.values()].filter((sibling) => sibling !== undefined);
    const spoiled = await this.#fill(siblings, (copies) => cloneAll(siblings, copies, signal));
    return [...missing, ...(await this.#fill(spoiled, fetch))].map(({ digest }) => digest);
  }

  pathOf(content: Content): string {
    const copy = this.#copies.get(contentKey(content));
    if (!copy) throw new Error(`${contentKey(content)} was not borrowed`);
    return copy.path;
  }

  /**
   * To be called once the files are linked, just before the action starts. No process can set a file's change time,
   * so from here on any edit shows in it, even one that is made to look like none.
   */
  async seal(): Promise<void> {
    if (this.#copies.size === 0) return;
    const linkedBy = this.#fileSystemTime();
    this.#fence = this.#fileSystemTime();
    // If time does not move, the files of this last tick count as edited: a cost, and no risk.
    for (let waits = 0; this.#fence === linkedBy && waits < TICK_WAITS; waits++) {
      await setTimeout(1);
      this.#fence = this.#fileSystemTime();
    }
  }

  /** Discards what the action changed. To be called before its links are removed, since that too is a change. */
  async inspect(): Promise<void> {
    const fence = this.#fence;
    if (fence === undefined) return;
    for (const [key, copy] of this.#copies) {
      const changedAt = lstatSync(copy.path, { bigint: true, throwIfNoEntry: false })?.ctimeNs ?? fence;
      if (changedAt >= fence) {
        this.#copies.delete(key);
        this.#cache.discard(copy);
      }
      await pace();
    }
    this.#fence = undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const inspected = this.#fence === undefined;
    for (const copy of this.#copies.values()) {
      if (inspected) this.#cache.giveBack(copy);
      else this.#cache.discard(copy);
      await pace();
    }
    this.#copies.clear();
  }

  #keep(copy: Copy | undefined): boolean {
    if (copy) this.#copies.set(contentKey(copy), copy);
    return copy !== undefined;
  }

  /** Makes new copies with `write`, which returns those that it could not fill. So does this. */
  async #fill(contents: readonly Content[], write: (copies: Copy[]) => Promise<Copy[]>): Promise<Content[]> {
    if (contents.length === 0) return [];
    let done = (): void => {};
    const filled = new Promise<void>((resolve) => {
      done = resolve;
    });
    const copies = contents.map((content) => this.#cache.add(content, filled));
    try {
      const failed = new Set(await write(copies));
      for (const copy of copies.filter((copy) => !failed.has(copy))) {
        chmodSync(copy.path, copy.executable ? 0o555 : 0o444);
        this.#keep(copy);
        await pace();
      }
      return [...failed];
    } finally {
      done();
      for (const copy of copies) if (this.#copies.get(contentKey(copy)) !== copy) this.#cache.discard(copy);
    }
  }

  #fileSystemTime(): bigint {
    using clock = openDescriptor(join(this.#cache.folder, 'clock'), constants.O_WRONLY | constants.O_CREAT);
    writeSync(clock.fd, '.');
    return fstatSync(clock.fd, { bigint: true }).ctimeNs;
  }
}

/** Fills each of `copies` from the sibling in the same place. Returns those for which that failed. */
async function cloneAll(siblings: readonly Copy[], copies: readonly Copy[], signal: AbortSignal): Promise<Copy[]> {
  const failed: Copy[] = [];
  await forEachConcurrently(zip(siblings, copies), CLONES_AT_ONCE, async ([sibling, copy]) => {
    await sibling.filled;
    signal.throwIfAborted();
    if (!(await clone(sibling, copy, signal).catch(() => false))) failed.push(copy);
  });
  return failed;
}

/** The action that has the sibling may be editing it, so the clone is hashed. */
async function clone(sibling: Copy, { path, digest }: Copy, signal: AbortSignal): Promise<boolean> {
  await copyFile(sibling.path, path, constants.COPYFILE_FICLONE);
  if (lstatSync(path).size !== digest.size) return false;
  return formatDigest(await digestOfFile(digest.fn, { path, size: digest.size }, signal)) === formatDigest(digest);
}
