import { chmodSync, constants, lstatSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import type { FileContent } from '../../cache/trees/listing.ts';
import { computeFileDigest, downloadFiles } from '../../cache/trees/transfers.ts';
import { forEachConcurrently, zip } from '../../lib/async/batches.ts';
import { forEachYielding } from '../../lib/async/yield.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { createCtimeFence } from './ctime-fence.ts';
import type { CachedFile, InputCache } from './input-cache.ts';

const MAX_CONCURRENT_CLONES = 4;

/** The cached files that one action has borrowed. They go back to the cache only if they are shown to be untouched. */
export class InputLease implements AsyncDisposable {
  readonly #cache: InputCache;
  /** Those that are known to hold their content. */
  readonly #copies = new Map<string, CachedFile>();
  /** A time, by the file system's clock, that is after every change of the worker's and before any of the action's. */
  #fence: number | undefined;

  constructor(cache: InputCache) {
    this.#cache = cache;
  }

  /** Gets a copy of each content. Returns the blobs that are not in the CAS. */
  async acquire(contents: readonly FileContent[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const needed = new Map<string, FileContent>();
    await forEachYielding(contents, (content) => {
      // One that was lacking may have come back to the cache during a pause, and must not be got twice.
      if (this.#copies.has(content.key) || needed.has(content.key)) return;
      const copy = this.#cache.acquire(content);
      if (copy) this.#copies.set(content.key, copy);
      else needed.set(content.key, content);
    });
    const absent = [...needed.values()];
    const siblingByContent = new Map(absent.map((content) => [content, this.#cache.findSibling(content)]));
    const fetch = (copies: CachedFile[]): Promise<CachedFile[]> => downloadFiles(blobs, copies, signal);

    // Its own downloads come first, so that two loans never wait for each other.
    const missing = await this.#addCopies(
      absent.filter((content) => !siblingByContent.get(content)),
      fetch,
    );
    const siblings = [...siblingByContent.values()].filter((sibling) => sibling !== undefined);
    const notCloned = await this.#addCopies(siblings, (copies) => cloneAll(siblings, copies, signal));
    return [...missing, ...(await this.#addCopies(notCloned, fetch))].map(({ digest }) => digest);
  }

  getPath(content: FileContent): string {
    const copy = this.#copies.get(content.key);
    if (!copy) throw new Error(`${content.key} was not borrowed`);
    return copy.path;
  }

  /** To be called once the files are linked, just before the action starts. From here on any edit shows. */
  async markActionStart(): Promise<void> {
    if (this.#copies.size > 0) this.#fence = await createCtimeFence(this.#cache.directory);
  }

  /** Discards what the action changed. To be called before its links are removed, since that too is a change. */
  async discardModified(): Promise<void> {
    const fence = this.#fence;
    if (fence === undefined) return;
    await forEachYielding(this.#copies.values(), (copy) => {
      if ((lstatSync(copy.path, { throwIfNoEntry: false })?.ctimeMs ?? fence) < fence) return;
      this.#copies.delete(copy.key);
      this.#cache.discard(copy);
    });
    this.#fence = undefined;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const isChecked = this.#fence === undefined;
    await forEachYielding(this.#copies.values(), (copy) =>
      isChecked ? this.#cache.release(copy) : this.#cache.discard(copy),
    );
    this.#copies.clear();
  }

  /** Makes new copies with `write`, which returns those that it could not fill. So does this. */
  async #addCopies(
    contents: readonly FileContent[],
    write: (copies: CachedFile[]) => Promise<CachedFile[]>,
  ): Promise<FileContent[]> {
    if (contents.length === 0) return [];
    let markWritten = (): void => {};
    const filled = new Promise<void>((resolve) => {
      markWritten = resolve;
    });
    const copies = contents.map((content) => this.#cache.add(content, filled));
    try {
      const failed = new Set(await write(copies));
      await forEachYielding(copies, (copy) => {
        if (failed.has(copy)) return;
        chmodSync(copy.path, copy.executable ? 0o555 : 0o444);
        this.#copies.set(copy.key, copy);
      });
      return [...failed];
    } finally {
      markWritten();
      for (const copy of copies) if (this.#copies.get(copy.key) !== copy) this.#cache.discard(copy);
    }
  }
}

/** Fills each of `copies` from the sibling in the same place. Returns those for which that failed. */
async function cloneAll(
  siblings: readonly CachedFile[],
  copies: readonly CachedFile[],
  signal: AbortSignal,
): Promise<CachedFile[]> {
  const failed: CachedFile[] = [];
  await forEachConcurrently(zip(siblings, copies), MAX_CONCURRENT_CLONES, async ([sibling, copy]) => {
    await sibling.written;
    signal.throwIfAborted();
    if (!(await cloneAndVerify(sibling, copy, signal).catch(() => false))) failed.push(copy);
  });
  return failed;
}

/** The action that has the sibling may be editing it, so the clone is hashed. */
async function cloneAndVerify(
  sibling: CachedFile,
  { path, digest }: CachedFile,
  signal: AbortSignal,
): Promise<boolean> {
  await copyFile(sibling.path, path, constants.COPYFILE_FICLONE);
  if (lstatSync(path).size !== digest.size) return false;
  return formatDigest(await computeFileDigest(digest.fn, { path, size: digest.size }, signal)) === formatDigest(digest);
}
