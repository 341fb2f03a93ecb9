import { lstatSync, renameSync, rmSync } from 'node:fs';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import type { FileContent } from '../../../cache/trees/listing.ts';
import { downloadFiles, type LocalFile, matchesDigest } from '../../../cache/trees/transfers.ts';
import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { forEachYielding, yieldIfDue } from '../../../lib/async/yield.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { createCtimeFence } from './ctime-fence.ts';
import { type CachedFile, type InputCache, sumDiskSizes } from './input-cache.ts';
import { cloneFile, setModeAndTime } from './input-files.ts';

const MAX_CONCURRENT_FILES = 4;

/** A leased copy that is not yet known to hold its content. */
interface PendingFile extends FileContent, LocalFile {
  readonly copy: CachedFile;
}

/**
 * The exclusive use of files in the input cache, by one action. The calls go in this order:
 * `acquire`, link the files into the input root, `markActionStart`, run the action, `discardModified`, remove the
 * links, and dispose. A file that an action could edit returns to the cache only if it was found unmodified.
 */
export class InputLease implements AsyncDisposable {
  readonly #cache: InputCache;
  /** The leased copies that are known to hold their content. */
  #copies: CachedFile[] = [];
  /** The copies that `takePath` has not handed out, by content key. */
  #untaken = new Map<string, CachedFile[]>();
  /**
   * A timestamp from just before the action started: a file with a lower ctime has not been changed since. It is set
   * until the files have been checked against it.
   */
  #fence: number | undefined;

  constructor(cache: InputCache) {
    this.#cache = cache;
  }

  /**
   * Leases a cached file, or "copy", for each of `contents`, so a content that is listed twice gets two. If there is no
   * idle copy, it clones a busy one or downloads the blob. Returns the digests that the CAS lacks.
   */
  async acquire(contents: readonly FileContent[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const firsts = new Map<string, FileContent>();
    const repeats: FileContent[] = [];
    const absent = await this.#acquireIdle(contents, signal);
    for (const content of absent) {
      if (this.#untaken.has(content.key) || firsts.has(content.key)) repeats.push(content);
      else firsts.set(content.key, content);
    }
    using _space = await this.reserveSpace(absent, signal);
    const missing = await this.#fetch([...firsts.values()], blobs, signal);
    await this.#addCopies(
      repeats.filter(({ key }) => this.#untaken.has(key)),
      (files) =>
        findFailures(files, signal, async (file) => {
          await cloneFile(this.getPath(file), file.path, file.digest.size);
          return true;
        }),
    );
    return missing.map(({ digest }) => digest);
  }

  /** Reserves disk space for one more copy of each of `contents`. Dispose of the result once they are written. */
  reserveSpace(contents: readonly FileContent[], signal?: AbortSignal): Promise<Disposable> {
    return this.#cache.space.reserve(sumDiskSizes(contents), signal);
  }

  /** Returns the path of a copy, to read it. */
  getPath({ key }: FileContent): string {
    return requirePath(key, this.#untaken.get(key)?.at(-1));
  }

  /** Returns the path of a copy, to link it. No copy is returned twice, so that distinct inputs are distinct files. */
  takePath({ key }: FileContent): string {
    return requirePath(key, this.#untaken.get(key)?.pop());
  }

  /** Call this after linking the files, just before the action starts. Any later change to them will be detected. */
  async markActionStart(): Promise<void> {
    if (this.#copies.length > 0) this.#fence = await createCtimeFence(this.#cache.directory);
  }

  /** Discards the files that the action changed. Call it before removing the links, since unlinking changes a ctime. */
  async discardModified(): Promise<void> {
    const fence = this.#fence;
    if (fence === undefined) return;
    const unmodified: CachedFile[] = [];
    await forEachYielding(this.#copies, (copy) => {
      const stats = lstatSync(copy.path, { throwIfNoEntry: false });
      if (stats && stats.ctimeMs < fence) unmodified.push(copy);
      else this.#cache.discard(copy);
    });
    this.#copies = unmodified;
    this.#fence = undefined;
  }

  /** Hands the copies, by content key, to a caller that takes over the duty to release them. */
  move(): Map<string, CachedFile[]> {
    const copies = this.#untaken;
    this.#untaken = new Map();
    this.#copies = [];
    return copies;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  /** Returns the files to the cache. The lease can then acquire others. */
  async release(): Promise<void> {
    const isChecked = this.#fence === undefined;
    this.#fence = undefined;
    this.#untaken.clear();
    await forEachYielding(this.#copies.splice(0), (copy) =>
      isChecked ? this.#cache.release(copy) : this.#cache.discard(copy),
    );
  }

  /** Leases the idle copies that there are, and returns the contents that got none. */
  async #acquireIdle(contents: readonly FileContent[], signal: AbortSignal): Promise<FileContent[]> {
    const absent: FileContent[] = [];
    const inherited = new Set<PendingFile>();
    await forEachYielding(contents, (content) => {
      const copy = this.#cache.acquire(content);
      if (!copy) absent.push(content);
      else if (copy.isInherited) inherited.add({ ...content, path: copy.path, copy });
      else this.#hold(copy);
    });
    try {
      const damaged = await findFailures([...inherited], signal, async (file) => {
        const isIntact = await verifyInherited(file, signal).catch(() => false);
        // An aborted check says nothing about the file.
        signal.throwIfAborted();
        inherited.delete(file);
        file.copy.isInherited = false;
        if (isIntact) this.#hold(file.copy);
        else this.#cache.discard(file.copy);
        return isIntact;
      });
      return absent.concat(damaged);
    } finally {
      for (const { copy } of inherited) this.#cache.release(copy);
    }
  }

  /** Adds one copy of each content to the cache. Returns the contents that the CAS lacks. */
  async #fetch(contents: readonly FileContent[], blobs: BlobStore, signal: AbortSignal): Promise<FileContent[]> {
    // A sibling is a copy of the same content that another lease holds. Cloning it saves a download.
    const siblings = new Map(contents.map((content) => [content.key, this.#cache.findSibling(content)]));
    const download = (files: PendingFile[]): Promise<PendingFile[]> => downloadFiles(blobs, files, signal);
    const clone = (files: PendingFile[]): Promise<PendingFile[]> =>
      findFailures(files, signal, (file) => cloneAndVerify(siblings.get(file.key), file, signal).catch(() => false));

    // Download before waiting to clone another lease's files, so that two leases never wait for each other.
    const missing = await this.#addCopies(
      contents.filter(({ key }) => !siblings.get(key)),
      download,
    );
    const notCloned = await this.#addCopies(
      contents.filter(({ key }) => siblings.get(key)),
      clone,
    );
    return [...missing, ...(await this.#addCopies(notCloned, download))];
  }

  /**
   * Adds new copies to the cache and fills them with `write`. Both this method and `write` return the files that could
   * not be filled.
   */
  async #addCopies(
    contents: readonly FileContent[],
    write: (files: PendingFile[]) => Promise<PendingFile[]>,
  ): Promise<FileContent[]> {
    if (contents.length === 0) return [];
    let markWritten = (): void => {};
    const written = new Promise<void>((resolve) => {
      markWritten = resolve;
    });
    const files = contents.map((content) => {
      const copy = this.#cache.add(content, written);
      return { ...content, path: copy.path, copy };
    });
    const unfilled = new Set(files);
    try {
      const failed = new Set(await write(files));
      await forEachYielding(files, (file) => {
        if (failed.has(file)) return;
        makeReadOnly(file);
        unfilled.delete(file);
        this.#hold(file.copy);
      });
      return [...failed];
    } finally {
      markWritten();
      for (const { copy } of unfilled) this.#cache.discard(copy);
    }
  }

  #hold(copy: CachedFile): void {
    this.#copies.push(copy);
    const untaken = this.#untaken.get(copy.key);
    if (untaken) untaken.push(copy);
    else this.#untaken.set(copy.key, [copy]);
  }
}

function requirePath(key: string, copy: CachedFile | undefined): string {
  if (!copy) throw new Error(`the input ${key} is not part of this lease`);
  return copy.path;
}

/** Calls `attempt` on a few files at a time, and returns those for which it returned false. */
async function findFailures(
  files: readonly PendingFile[],
  signal: AbortSignal,
  attempt: (file: PendingFile) => Promise<boolean>,
): Promise<PendingFile[]> {
  const failed: PendingFile[] = [];
  await forEachConcurrently(files, MAX_CONCURRENT_FILES, async (file) => {
    signal.throwIfAborted();
    if (!(await attempt(file))) failed.push(file);
    await yieldIfDue();
  });
  return failed;
}

/** Gives a file the mode and the time that every hard link to it will show. */
function makeReadOnly({ path, executable }: PendingFile): void {
  setModeAndTime(path, executable ? 0o555 : 0o444);
}

/** Clones a file and checks the clone's digest, because the action that holds the sibling may have edited it. */
async function cloneAndVerify(
  sibling: CachedFile | undefined,
  file: PendingFile,
  signal: AbortSignal,
): Promise<boolean> {
  if (!sibling) return false;
  await sibling.written;
  await cloneFile(sibling.path, file.path, file.digest.size);
  return matchesDigest(file, signal);
}

/** Checks a file that an earlier worker process left, and restores its mode and time. */
async function verifyInherited(file: PendingFile, signal: AbortSignal): Promise<boolean> {
  // An action with no sandbox can outlive a worker that was killed, and could still edit the file through its own link.
  if (lstatSync(file.path).nlink > 1) {
    const replacement = `${file.path}.new`;
    try {
      await cloneFile(file.path, replacement, file.digest.size);
      renameSync(replacement, file.path);
    } finally {
      rmSync(replacement, { force: true });
    }
  }
  makeReadOnly(file);
  return matchesDigest(file, signal);
}
