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

/**
 * One action's exclusive use of files in the input cache. The calls go in this order: `acquire`, link the files into
 * the input root, `markActionStart`, run the action, `discardModified`, remove the links, and dispose. A file that an
 * action could reach returns to the cache only if it was checked and found unmodified.
 */
export class InputLease implements AsyncDisposable {
  readonly #cache: InputCache;
  /** The leased copies that have been written successfully, by content key. */
  readonly #copies = new Map<string, CachedFile>();
  /**
   * A timestamp from just before the action started: a file with a lower ctime has not been changed since. It is set
   * until the files have been checked against it.
   */
  #fence: number | undefined;

  constructor(cache: InputCache) {
    this.#cache = cache;
  }

  /**
   * Leases a cached file, or "copy", for each of `contents`. If there is no idle copy, it clones a busy one or
   * downloads the blob. Returns the digests that the CAS lacks.
   */
  async acquire(contents: readonly FileContent[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const needed = new Map<string, FileContent>();
    await forEachYielding(contents, (content) => {
      // A copy of a needed content may be released while this loop yields. It must not be acquired a second time.
      if (this.#copies.has(content.key) || needed.has(content.key)) return;
      const copy = this.#cache.acquire(content);
      if (copy) this.#copies.set(content.key, copy);
      else needed.set(content.key, content);
    });
    const absent = [...needed.values()];
    // A sibling is a copy of the same content that another action holds. Cloning it saves a download.
    const siblingByContent = new Map(absent.map((content) => [content, this.#cache.findSibling(content)]));
    const fetch = (copies: CachedFile[]): Promise<CachedFile[]> => downloadFiles(blobs, copies, signal);

    // Download before waiting to clone another lease's files, so that two leases never wait for each other.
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
    if (!copy) throw new Error(`the input ${content.key} is not part of this lease`);
    return copy.path;
  }

  /** Call this after linking the files, just before the action starts. Any later change to them will be detected. */
  async markActionStart(): Promise<void> {
    if (this.#copies.size > 0) this.#fence = await createCtimeFence(this.#cache.directory);
  }

  /** Discards the files that the action changed. Call it before removing the links, since unlinking changes a ctime. */
  async discardModified(): Promise<void> {
    const fence = this.#fence;
    if (fence === undefined) return;
    await forEachYielding(this.#copies.values(), (copy) => {
      const stats = lstatSync(copy.path, { throwIfNoEntry: false });
      if (stats && stats.ctimeMs < fence) return;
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

  /**
   * Adds new copies to the cache and fills them with `write`. Both this method and `write` return the copies that could
   * not be filled.
   */
  async #addCopies(
    contents: readonly FileContent[],
    write: (copies: CachedFile[]) => Promise<CachedFile[]>,
  ): Promise<FileContent[]> {
    if (contents.length === 0) return [];
    let markWritten = (): void => {};
    const written = new Promise<void>((resolve) => {
      markWritten = resolve;
    });
    const copies = contents.map((content) => this.#cache.add(content, written));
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

/** Clones each sibling into the copy at the same index. Returns the copies that could not be cloned. */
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

/** Clones a file and checks the clone's digest, because the action that holds the sibling may have edited it. */
async function cloneAndVerify(
  sibling: CachedFile,
  { path, digest }: CachedFile,
  signal: AbortSignal,
): Promise<boolean> {
  await copyFile(sibling.path, path, constants.COPYFILE_FICLONE);
  if (lstatSync(path).size !== digest.size) return false;
  return formatDigest(await computeFileDigest(digest.fn, { path, size: digest.size }, signal)) === formatDigest(digest);
}
