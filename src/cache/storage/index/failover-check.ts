import { excluding, splitIntoBatches, zip } from '../../../lib/async/batches.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import { type BlobIndex, type BlobIndexEntry, MAX_INLINE_BLOB_SIZE } from './blob-index.ts';

export interface FailoverCheckOptions {
  readonly index: BlobIndex;
  readonly store: StorageBackend;
  /** Counts the times that the index's database has moved to a server which may lack the latest writes. */
  readonly countFailovers: () => number;
  /** Takes the entries of blobs that the store lacks out of the index. */
  readonly removeEntries: (digests: readonly Digest[]) => Promise<void>;
}

const PAGE_SIZE = 100;
/** The sweep ends once this many stored blobs in a row are where the index says. */
const INTACT_RUN = 100;
/** It also ends after this many entries with no loss among them, since inline blobs prove nothing either way. */
const MAX_ENTRIES_WITHOUT_LOSS = 10_000;

/**
 * Keeps an index true after its database has failed over. A replica may have missed the last deletions, and then lists
 * blobs that cleanup has taken from the store, which would make hits of results whose outputs are gone. Cleanup takes
 * the oldest entries, so those are swept. Until the sweep has ended, the store confirms each answer of the index.
 */
export class FailoverCheck {
  readonly #options: FailoverCheckOptions;
  #sweptAfter: number;
  #isSweeping = false;

  constructor(options: FailoverCheckOptions) {
    this.#options = options;
    this.#sweptAfter = options.countFailovers();
  }

  /** Whether the index may list blobs that are gone. */
  get isInDoubt(): boolean {
    return this.#sweptAfter !== this.#options.countFailovers();
  }

  /** Does what `BlobIndex.access` does, without the blobs that a failover has brought back into the index. */
  async access(digests: readonly Digest[]): Promise<Digest[]> {
    const wasInDoubt = this.isInDoubt;
    const present = await this.#options.index.access(digests);
    if (!wasInDoubt && !this.isInDoubt) return present;
    void this.#sweepInBackground();
    return excluding(present, (await this.#removeLost(present)).lost);
  }

  /** A sweep that fails, or that a second failover overtakes, is started again by the next lookup. */
  async #sweepInBackground(): Promise<void> {
    if (this.#isSweeping || !this.isInDoubt) return;
    this.#isSweeping = true;
    const failovers = this.#options.countFailovers();
    await this.#sweep().then(
      () => {
        this.#sweptAfter = failovers;
      },
      () => {},
    );
    this.#isSweeping = false;
  }

  async #sweep(): Promise<void> {
    let after: BlobIndexEntry | undefined;
    let intactCount = 0;
    for (let sinceLoss = 0; intactCount < INTACT_RUN && sinceLoss < MAX_ENTRIES_WITHOUT_LOSS; ) {
      const page = await this.#options.index.listOldest(Number.MAX_SAFE_INTEGER, { after, limit: PAGE_SIZE });
      if (page.length === 0) return;
      const { lost, storedCount } = await this.#removeLost(page.map(({ digest }) => digest));
      intactCount = lost.length > 0 ? 0 : intactCount + storedCount;
      sinceLoss = lost.length > 0 ? 0 : sinceLoss + PAGE_SIZE;
      after = page.at(-1);
    }
  }

  /** Returns the digests that it has removed, and how many it has found in the store. */
  async #removeLost(digests: readonly Digest[]): Promise<{ lost: Digest[]; storedCount: number }> {
    const { index, store, removeEntries } = this.#options;
    // An inline blob is not in the store, and comes back together with its entry.
    const inline = new Set<Digest>();
    const small = digests.filter(({ size }) => size <= MAX_INLINE_BLOB_SIZE);
    for (const batch of splitIntoBatches(index.inline ? small : [], { maxCount: PAGE_SIZE })) {
      for (const [digest, bytes] of zip(batch, (await index.inline?.get(batch)) ?? [])) if (bytes) inline.add(digest);
    }
    const external = digests.filter((digest) => !inline.has(digest));
    const lost = external.length > 0 ? await store.findMissing(external) : [];
    await removeEntries(lost);
    return { lost, storedCount: external.length - lost.length };
  }
}
