import { addAbortListener } from 'node:events';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import type { FileContent } from '../../../cache/trees/listing.ts';
import { forEachYielding } from '../../../lib/async/yield.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { CachedFile, InputCache } from './input-cache.ts';
import { InputLease } from './input-lease.ts';

/** A cached file that any number of layers link to. */
export interface SharedFile {
  readonly id: string;
  readonly content: FileContent;
  holders: number;
  /** This is set once the file has been fetched. */
  copy?: CachedFile;
  /** This is set while an action fetches the file. It resolves when that ends, whether or not it succeeded. */
  fetching?: Promise<unknown>;
}

/**
 * The cached files that layers hold, by reference count. An action cannot write to a layer, so one copy serves every
 * layer, even those that have it at different paths, as the runfiles of two tests do.
 */
export class SharedFiles {
  readonly #cache: InputCache;
  readonly #files = new Map<string, SharedFile>();

  constructor(cache: InputCache) {
    this.#cache = cache;
  }

  /** Takes a reference to a file, without fetching it. Each `occurrence` of a content is a distinct file. */
  hold(content: FileContent, occurrence: number): SharedFile {
    const id = `${content.key} ${occurrence}`;
    const file = this.#files.get(id) ?? { id, content, holders: 0 };
    if (file.holders++ === 0) this.#files.set(id, file);
    return file;
  }

  release(file: SharedFile): void {
    if (--file.holders > 0) return;
    this.#files.delete(file.id);
    if (file.copy) this.#cache.release(file.copy);
  }

  /** Gives each of the held files a copy. Returns the digests that the CAS lacks. */
  async fetch(files: readonly SharedFile[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    let missing: Digest[] = [];
    let absent = files.filter(({ copy }) => !copy);
    while (absent.length > 0) {
      signal.throwIfAborted();
      const unclaimed = absent.filter(({ fetching }) => !fetching);
      const claimed = absent.filter(({ fetching }) => fetching);
      if (unclaimed.length > 0) missing = missing.concat(await this.#claim(unclaimed, blobs, signal));
      else await waitUnlessAborted(claimed[0]?.fetching, signal);
      // Another action's fetch can be cancelled, or use another instance's CAS, so what it leaves is tried again.
      absent = claimed.filter(({ copy }) => !copy);
    }
    return missing;
  }

  /** Fetches files, and marks them meanwhile so that other actions wait for them. */
  #claim(files: readonly SharedFile[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    const result = this.#lease(files, blobs, signal).finally(() => {
      for (const file of files) file.fetching = undefined;
    });
    const fetching = result.catch(() => {});
    for (const file of files) file.fetching = fetching;
    return result;
  }

  async #lease(files: readonly SharedFile[], blobs: BlobStore, signal: AbortSignal): Promise<Digest[]> {
    await using lease = new InputLease(this.#cache);
    const contents = files.map(({ content }) => content);
    const missing = await lease.acquire(contents, blobs, signal);
    const copiesByKey = lease.move();
    await forEachYielding(files, (file) => {
      file.copy = copiesByKey.get(file.content.key)?.pop();
    });
    return missing;
  }
}

function waitUnlessAborted(promise: Promise<unknown> | undefined, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const listener = addAbortListener(signal, () => resolve());
    void Promise.resolve(promise).then(() => {
      listener[Symbol.dispose]();
      resolve();
    });
  });
}
