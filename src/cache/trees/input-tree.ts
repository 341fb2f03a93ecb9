import { LRUCache } from 'lru-cache';
import { splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { checkTreeSize, TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { assertMessageSize, type BlobStore, readBlobs } from '../storage/blob-store.ts';
import { type DirectoryListing, parseDirectoryListing } from './listing.ts';

/** A validated directory of an input tree. Identical directories share one object. */
export interface InputDirectory extends Pick<DirectoryListing, 'files' | 'links' | 'properties'> {
  readonly directories: readonly { readonly name: string; readonly directory: InputDirectory }[];
  /** The number of entries in the whole subtree. A repeated directory counts once for each occurrence. */
  readonly entries: number;
  /** The number of directory levels below this one. */
  readonly depth: number;
}

export interface InputTree {
  readonly root: InputDirectory;
  /** Directories that are not in the CAS. They appear in the tree as empty directories. */
  readonly missing: readonly Digest[];
}

export const EMPTY_INPUT_DIRECTORY: InputDirectory = {
  files: [],
  links: [],
  directories: [],
  properties: undefined,
  entries: 0,
  depth: 0,
};

const MAX_CACHE_BYTES = 96 * MiB;
/** An estimate of the heap that a decoded entry takes, apart from its strings. */
const ENTRY_OVERHEAD_BYTES = 300;
const READ_BATCH_LIMITS = { maxCount: 1000, maxBytes: 2 * MiB, getSize: (digest: Digest) => digest.size };

type BlobReader = Pick<BlobStore, 'readMany'>;

/** Loads input trees from the CAS. It caches decoded directories, because consecutive actions share most of theirs. */
export class InputTreeLoader {
  readonly #limits: TreeLimits;
  readonly #listings = new LRUCache<string, DirectoryListing>({ maxSize: MAX_CACHE_BYTES });

  constructor(limits: TreeLimits) {
    this.#limits = limits;
  }

  /** Loads the tree under `root`. Throws if it is malformed, or would exceed the limits when written to disk. */
  async load(blobs: BlobReader, root: Digest, signal: AbortSignal): Promise<InputTree> {
    const { listings, missing } = await this.#walk(blobs, root, signal);
    const built = new Map<string, InputDirectory>();
    const build = (digest: Digest, level: number): InputDirectory => {
      const key = formatDigest(digest);
      // Check the depth before recursing as well, or a very deep chain of directories would be followed to its end.
      checkTreeSize(this.#limits, { entries: 0, depth: level });
      const directory = built.get(key) ?? toInputDirectory(listings.get(key), (child) => build(child, level + 1));
      checkTreeSize(this.#limits, { entries: directory.entries, depth: level + directory.depth });
      built.set(key, directory);
      return directory;
    };
    return { root: build(root, 0), missing };
  }

  /** Fetches each distinct directory under `root`, breadth first. */
  async #walk(
    blobs: BlobReader,
    root: Digest,
    signal: AbortSignal,
  ): Promise<{ listings: Map<string, DirectoryListing>; missing: Digest[] }> {
    const budget = new TreeBudget(this.#limits);
    const listings = new Map<string, DirectoryListing>();
    const missing: Digest[] = [];
    const seen = new Set([formatDigest(root)]);
    for (let level = [root], depth = 0; level.length > 0; depth++) {
      const nextLevel: Digest[] = [];
      for await (const [digest, listing] of this.#readListings(blobs, level, signal)) {
        budget.spend(listing?.entries ?? 0, depth);
        if (listing) listings.set(formatDigest(digest), listing);
        else missing.push(digest);
        for (const child of listing?.children ?? []) {
          const key = formatDigest(child.digest);
          if (!seen.has(key)) nextLevel.push(child.digest);
          seen.add(key);
        }
      }
      level = nextLevel;
    }
    return { listings, missing };
  }

  async *#readListings(
    blobs: BlobReader,
    digests: readonly Digest[],
    signal: AbortSignal,
  ): AsyncGenerator<[Digest, DirectoryListing | undefined]> {
    const uncached: Digest[] = [];
    for (const digest of digests) {
      assertMessageSize(digest, { field: 'directory', maxSize: this.#limits.messageSize });
      const listing = this.#listings.get(formatDigest(digest));
      if (listing) yield [digest, listing];
      else uncached.push(digest);
    }
    for (const batch of splitIntoBatches(uncached, READ_BATCH_LIMITS)) {
      for (const [digest, bytes] of zip(batch, await readBlobs(blobs, batch, signal))) {
        const listing = bytes && parseDirectoryListing(digest, bytes);
        // Estimate the listing's heap size: its strings at twice the encoded size, plus itself and each entry.
        const size = 2 * digest.size + ENTRY_OVERHEAD_BYTES * (1 + (listing?.entries ?? 0));
        if (listing) this.#listings.set(formatDigest(digest), listing, { size });
        yield [digest, listing];
        await yieldIfDue();
      }
    }
  }
}

function toInputDirectory(
  listing: DirectoryListing | undefined,
  build: (child: Digest) => InputDirectory,
): InputDirectory {
  if (!listing) return EMPTY_INPUT_DIRECTORY;
  const { files, links, properties, children, entries } = listing;
  const directories = children.map(({ name, digest }) => ({ name, directory: build(digest) }));
  return {
    files,
    links,
    directories,
    properties,
    entries: directories.reduce((sum, { directory }) => sum + directory.entries, entries),
    depth: directories.reduce((deepest, { directory }) => Math.max(deepest, directory.depth + 1), 0),
  };
}
