import { LRUCache } from 'lru-cache';
import { splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { checkTreeSize, TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { assertMessageSize, type BlobStore, readBlobs } from '../storage/blob-store.ts';
import { type DirectoryListing, type InputFile, parseDirectoryListing } from './listing.ts';

/** A checked directory. One that occurs many times in a tree is one object. */
export interface InputDirectory extends Pick<DirectoryListing, 'files' | 'links' | 'properties'> {
  readonly directories: readonly { readonly name: string; readonly directory: InputDirectory }[];
  /** Entries in and below it, with a repeated folder counted each time. */
  readonly entries: number;
  /** Levels of folders below it. */
  readonly depth: number;
}

export interface InputTree {
  readonly root: InputDirectory;
  /** The files of each distinct folder. */
  readonly files: readonly InputFile[];
  /** Directories that are not in the CAS. They stand in the tree as empty folders. */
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
/** About what an entry takes on the heap, beyond its text. */
const ENTRY_OVERHEAD_BYTES = 300;
const READ_BATCH_LIMITS = { maxCount: 1000, maxBytes: 2 * MiB, getSize: (digest: Digest) => digest.size };

type BlobReader = Pick<BlobStore, 'readMany'>;

/** Fetches input trees. Most of one action's directories were the last action's too, so it keeps them, decoded. */
export class InputTreeLoader {
  readonly #limits: TreeLimits;
  readonly #listings = new LRUCache<string, DirectoryListing>({ maxSize: MAX_CACHE_BYTES });

  constructor(limits: TreeLimits) {
    this.#limits = limits;
  }

  /** Refuses a tree that is malformed, or too large once expanded, before any of it is on disk. */
  async load(blobs: BlobReader, root: Digest, signal: AbortSignal): Promise<InputTree> {
    const { listings, missing } = await this.#walk(blobs, root, signal);
    const built = new Map<string, InputDirectory>();
    const build = (digest: Digest, level: number): InputDirectory => {
      const key = formatDigest(digest);
      // Before as well as after, or a chain of any length would be followed to its end.
      checkTreeSize(this.#limits, { entries: 0, depth: level });
      const directory = built.get(key) ?? toInputDirectory(listings.get(key), (child) => build(child, level + 1));
      checkTreeSize(this.#limits, { entries: directory.entries, depth: level + directory.depth });
      built.set(key, directory);
      return directory;
    };
    const rootDirectory = build(root, 0);
    // `flatMap` takes several times as long.
    const files: InputFile[] = [];
    for (const directory of built.values()) for (const file of directory.files) files.push(file);
    return { root: rootDirectory, files, missing };
  }

  /** Every distinct directory from `root` down, a level at a time. */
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
