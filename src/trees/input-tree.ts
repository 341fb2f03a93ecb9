import { LRUCache } from 'lru-cache';
import { zip } from '../core/batches.ts';
import { type Digest, formatDigest, parseDigest } from '../core/digest.ts';
import { invalidArgument, quote } from '../core/errors.ts';
import { checkTreeSize, countEntries, type TreeLimits } from '../core/tree.ts';
import { MiB } from '../core/units.ts';
import type { Directory, NodeProperties } from '../proto/reapi.ts';
import type { BlobStore, ReadOutcome } from '../storage/blob-store.ts';
import { walkDirectories } from '../storage/directories.ts';

export interface InputFile {
  readonly name: string;
  readonly digest: Digest;
  readonly executable: boolean;
  readonly properties: NodeProperties | undefined;
}

/** A checked directory. One that occurs many times in a tree is one object. */
export interface InputFolder {
  readonly files: readonly InputFile[];
  readonly links: Directory['symlinks'];
  readonly folders: readonly { readonly name: string; readonly folder: InputFolder }[];
  readonly properties: NodeProperties | undefined;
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

const CACHED_DIRECTORY_BYTES = 32 * MiB;

/** Fetches input trees. Most of one action's directories were the last action's too, so it keeps them. */
export class InputTrees {
  readonly #limits: TreeLimits;
  readonly #directories = new LRUCache<string, Uint8Array>({
    maxSize: CACHED_DIRECTORY_BYTES,
    sizeCalculation: (bytes, key) => bytes.length + key.length + 200,
  });

  constructor(limits: TreeLimits) {
    this.#limits = limits;
  }

  /** Refuses a tree that is malformed, or too large once expanded, before any of it is on disk. */
  async load(blobs: Pick<BlobStore, 'readMany'>, root: Digest, signal: AbortSignal): Promise<InputTree> {
    const source = { readMany: (digests: readonly Digest[]) => this.#read(blobs, digests, signal) };
    const directories = new Map<string, Directory>();
    const missing: Digest[] = [];
    for await (const { digest, directory } of walkDirectories(source, root, { limits: this.#limits, signal })) {
      if (directory) directories.set(formatDigest(digest), directory);
      else missing.push(digest);
    }

    const built = new Map<string, InputFolder>();
    const build = (digest: Digest, level: number): InputFolder => {
      const key = formatDigest(digest);
      // Before as well as after, or a chain of any length would be followed to its end.
      checkTreeSize(this.#limits, { entries: 0, depth: level });
      const folder = built.get(key) ?? toFolder(digest, directories.get(key), (child) => build(child, level + 1));
      checkTreeSize(this.#limits, { entries: folder.entries, depth: level + folder.depth });
      built.set(key, folder);
      return folder;
    };
    return { root: build(root, 0), files: [...built.values()].flatMap(({ files }) => files), missing };
  }

  async #read(
    blobs: Pick<BlobStore, 'readMany'>,
    digests: readonly Digest[],
    signal: AbortSignal,
  ): Promise<ReadOutcome[]> {
    const found = new Map<Digest, ReadOutcome>(
      digests.map((digest) => [digest, this.#directories.get(formatDigest(digest))]),
    );
    const unknown = digests.filter((digest) => !found.get(digest));
    for (const [digest, outcome] of zip(unknown, await blobs.readMany(unknown, signal))) {
      found.set(digest, outcome);
      // A copy, or one small directory would keep all of the reply that it came in alive.
      if (outcome instanceof Uint8Array) this.#directories.set(formatDigest(digest), new Uint8Array(outcome));
    }
    return [...found.values()];
  }
}

function toFolder(
  digest: Digest,
  directory: Directory | undefined,
  build: (child: Digest) => InputFolder,
): InputFolder {
  if (!directory) return { files: [], links: [], folders: [], properties: undefined, entries: 0, depth: 0 };
  const field = `directory ${formatDigest(digest)}`;
  checkNames(directory, field);
  const folders = directory.directories.map((node) => ({
    name: node.name,
    folder: build(parseDigest(node.digest, field, digest.fn)),
  }));
  return {
    files: directory.files.map((node) => ({
      name: node.name,
      digest: parseDigest(node.digest, field, digest.fn),
      executable: node.isExecutable,
      properties: node.nodeProperties,
    })),
    links: directory.symlinks,
    folders,
    properties: directory.nodeProperties,
    entries: folders.reduce((sum, { folder }) => sum + folder.entries, countEntries(directory)),
    depth: folders.reduce((deepest, { folder }) => Math.max(deepest, folder.depth + 1), 0),
  };
}

/** Their order is not checked: it does no harm here, and some clients get it wrong. */
function checkNames({ files, directories, symlinks }: Directory, field: string): void {
  const seen = new Set<string>();
  for (const { name } of [...files, ...directories, ...symlinks]) {
    if (/^\.{0,2}$|[/\0]/.test(name)) throw invalidArgument(field, `${quote(name)} is not a file name`);
    if (seen.has(name)) throw invalidArgument(field, `the name ${quote(name)} is there twice`);
    seen.add(name);
  }
  const broken = symlinks.find(({ target }) => target === '' || target.includes('\0'));
  if (broken) throw invalidArgument(field, `the link ${quote(broken.name)} has no valid target`);
}
