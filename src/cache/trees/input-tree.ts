import { LRUCache } from 'lru-cache';
import { inBatches, zip } from '../../lib/async/batches.ts';
import { pace } from '../../lib/async/pace.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { checkTreeSize, TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { type BlobStore, checkMessageSize, readAll } from '../storage/blob-store.ts';
import { type InputFile, type Listing, parseListing } from './listing.ts';

/** A checked directory. One that occurs many times in a tree is one object. */
export interface InputFolder extends Pick<Listing, 'files' | 'links' | 'properties'> {
  readonly folders: readonly { readonly name: string; readonly folder: InputFolder }[];
  /** Entries in and below it, with a repeated folder counted each time. */
  readonly entries: number;
  /** Levels of folders below it. */
  readonly depth: number;
}

export interface InputTree {
  readonly root: InputFolder;
  /** The files of each distinct folder. */
  readonly files: readonly InputFile[];
  /** Directories that are not in the CAS. They stand in the tree as empty folders. */
  readonly missing: readonly Digest[];
}

export const EMPTY_FOLDER: InputFolder = {
  files: [],
  links: [],
  folders: [],
  properties: undefined,
  entries: 0,
  depth: 0,
};

const CACHED_LISTING_BYTES = 96 * MiB;
/** About what an entry takes on the heap, beyond its text. */
const ENTRY_BYTES = 300;
const BATCH = { maxCount: 1000, maxBytes: 2 * MiB, sizeOf: (digest: Digest) => digest.size };

type Source = Pick<BlobStore, 'readMany'>;

/** Fetches input trees. Most of one action's directories were the last action's too, so it keeps them, decoded. */
export class InputTrees {
  readonly #limits: TreeLimits;
  readonly #listings = new LRUCache<string, Listing>({ maxSize: CACHED_LISTING_BYTES });

  constructor(limits: TreeLimits) {
    this.#limits = limits;
  }

  /** Refuses a tree that is malformed, or too large once expanded, before any of it is on disk. */
  async load(blobs: Source, root: Digest, signal: AbortSignal): Promise<InputTree> {
    const { listings, missing } = await this.#walk(blobs, root, signal);
    const built = new Map<string, InputFolder>();
    const build = (digest: Digest, level: number): InputFolder => {
      const key = formatDigest(digest);
      // Before as well as after, or a chain of any length would be followed to its end.
      checkTreeSize(this.#limits, { entries: 0, depth: level });
      const folder = built.get(key) ?? toFolder(listings.get(key), (child) => build(child, level + 1));
      checkTreeSize(this.#limits, { entries: folder.entries, depth: level + folder.depth });
      built.set(key, folder);
      return folder;
    };
    const top = build(root, 0);
    // `flatMap` takes several times as long.
    const files: InputFile[] = [];
    for (const folder of built.values()) for (const file of folder.files) files.push(file);
    return { root: top, files, missing };
  }

  /** Every distinct directory from `root` down, a level at a time. */
  async #walk(
    blobs: Source,
    root: Digest,
    signal: AbortSignal,
  ): Promise<{ listings: Map<string, Listing>; missing: Digest[] }> {
    const budget = new TreeBudget(this.#limits);
    const listings = new Map<string, Listing>();
    const missing: Digest[] = [];
    const seen = new Set([formatDigest(root)]);
    for (let level = [root], depth = 0; level.length > 0; depth++) {
      const below: Digest[] = [];
      for await (const [digest, listing] of this.#read(blobs, level, signal)) {
        budget.spend(listing?.entries ?? 0, depth);
        if (listing) listings.set(formatDigest(digest), listing);
        else missing.push(digest);
        for (const child of listing?.children ?? []) {
          const key = formatDigest(child.digest);
          if (!seen.has(key)) below.push(child.digest);
          seen.add(key);
        }
      }
      level = below;
    }
    return { listings, missing };
  }

  async *#read(
    blobs: Source,
    digests: readonly Digest[],
    signal: AbortSignal,
  ): AsyncGenerator<[Digest, Listing | undefined]> {
    const unknown: Digest[] = [];
    for (const digest of digests) {
      checkMessageSize(digest, { field: 'directory', maxSize: this.#limits.messageSize });
      const listing = this.#listings.get(formatDigest(digest));
      if (listing) yield [digest, listing];
      else unknown.push(digest);
    }
    for (const batch of inBatches(unknown, BATCH)) {
      for (const [digest, bytes] of zip(batch, await readAll(blobs, batch, signal))) {
        const listing = bytes && parseListing(digest, bytes);
        const size = 2 * digest.size + ENTRY_BYTES * (1 + (listing?.entries ?? 0));
        if (listing) this.#listings.set(formatDigest(digest), listing, { size });
        yield [digest, listing];
        await pace();
      }
    }
  }
}

function toFolder(listing: Listing | undefined, build: (child: Digest) => InputFolder): InputFolder {
  if (!listing) return EMPTY_FOLDER;
  const { files, links, properties, children, entries } = listing;
  const folders = children.map(({ name, digest }) => ({ name, folder: build(digest) }));
  return {
    files,
    links,
    folders,
    properties,
    entries: folders.reduce((sum, { folder }) => sum + folder.entries, entries),
    depth: folders.reduce((deepest, { folder }) => Math.max(deepest, folder.depth + 1), 0),
  };
}
