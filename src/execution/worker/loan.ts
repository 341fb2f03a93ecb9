import { chmodSync, constants, lstatSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import type { Content } from '../../cache/trees/listing.ts';
import { digestOfFile, download } from '../../cache/trees/transfers.ts';
import { forEachConcurrently, zip } from '../../lib/async/batches.ts';
import { paceEach } from '../../lib/async/pace.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { raiseFence } from './change-time.ts';
import type { Copy, InputCache } from './input-cache.ts';

const CLONES_AT_ONCE = 4;

/** The cached files that one action has borrowed. They go back to the cache only if they are shown to be untouched. */
export class Loan implements AsyncDisposable {
  readonly #cache: InputCache;
  /** Those that are known to hold their content. */
  readonly #copies = new Map<string, Copy>();
  /** A time, by the file system's clock, that is after every change of the worker's and before any of the action's. */
  #fence: number | undefined;

  constructor(cache: InputCache) {
    this.#cache = cache;
  }

  /** Gets a copy of each content. Returns the blobs that are not in the CAS. */
  async borrow(contents: readonly Content[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const lacking = new Map<string, Content>();
    await paceEach(contents, (content) => {
      // One that was lacking may have come back to the cache during a pause, and must not be got twice.
      if (this.#copies.has(content.key) || lacking.has(content.key)) return;
      const copy = this.#cache.take(content);
      if (copy) this.#copies.set(content.key, copy);
      else lacking.set(content.key, content);
    });
    const absent = [...lacking.values()];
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
    const copy = this.#copies.get(content.key);
    if (!copy) throw new Error(`${content.key} was not borrowed`);
    return copy.path;
  }

  /** To be called once the files are linked, just before the action starts. From here on any edit shows. */
  async seal(): Promise<void> {
    if (this.#copies.size > 0) this.#fence = await raiseFence(this.#cache.folder);
  }

  /** Discards what the action changed. To be called before its links are removed, since that too is a change. */
  async inspect(): Promise<void> {
    const fence = this.#fence;
    if (fence === undefined) return;
    await paceEach(this.#copies.values(), (copy) => {
      if ((lstatSync(copy.path, { throwIfNoEntry: false })?.ctimeMs ?? fence) < fence) return;
      this.#copies.delete(copy.key);
      this.#cache.discard(copy);
    });
    this.#fence = undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const inspected = this.#fence === undefined;
    await paceEach(this.#copies.values(), (copy) =>
      inspected ? this.#cache.giveBack(copy) : this.#cache.discard(copy),
    );
    this.#copies.clear();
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
      await paceEach(copies, (copy) => {
        if (failed.has(copy)) return;
        chmodSync(copy.path, copy.executable ? 0o555 : 0o444);
        this.#copies.set(copy.key, copy);
      });
      return [...failed];
    } finally {
      done();
      for (const copy of copies) if (this.#copies.get(copy.key) !== copy) this.#cache.discard(copy);
    }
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
