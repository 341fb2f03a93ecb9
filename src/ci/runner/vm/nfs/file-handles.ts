import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { hashFnv1a } from '../../../../lib/fnv.ts';
import { tryOrError } from '../../../../lib/results.ts';
import { MiB } from '../../../../lib/units.ts';
import type { ExportedTree } from './exported-tree.ts';

/** A path in one of a server's trees. `index` is the tree's place among them. */
export interface ExportedFile {
  readonly index: number;
  readonly tree: ExportedTree;
  readonly path: string;
}

const MAX_HANDLE_SIZE = 64;
const PATH_HASH_SIZE = 8;
const HINTS_START = 1 + PATH_HASH_SIZE;
const CACHE_SIZE = 8 * MiB;
const CACHE_ENTRY_OVERHEAD = 200;

const hashPath = (path: string): Buffer => hash('sha256', path, 'buffer').subarray(0, PATH_HASH_SIZE);
const computeHint = (name: string): number => hashFnv1a(name) >>> 24;

/** Returns a file's inode number. It has 48 bits, so that programs which keep it in a double tell files apart. */
export function computeFileId(path: string): bigint {
  return hashPath(path).readBigUInt64BE() >> 16n;
}

/**
 * Converts between paths and NFS file handles. A resumed guest presents handles that another runner issued, so a handle
 * depends only on its path. It is too short to hold the path. It holds the tree's index, a hash of the path, and a
 * one-byte hint for each name in the path, with which a search finds the file again.
 */
export class FileHandles {
  readonly #trees: readonly ExportedTree[];
  readonly #known = new LRUCache<string, ExportedFile>({
    maxSize: CACHE_SIZE,
    sizeCalculation: ({ path }) => path.length + CACHE_ENTRY_OVERHEAD,
  });

  constructor(trees: readonly ExportedTree[]) {
    this.#trees = trees;
  }

  /** Returns undefined if the file is nested too deeply to have a handle. */
  issue(file: ExportedFile): Buffer | undefined {
    const hints = file.path.split('/').slice(1).map(computeHint);
    const handle = Buffer.of(file.index, ...hashPath(file.path), ...hints);
    if (handle.length > MAX_HANDLE_SIZE) return undefined;
    this.#known.set(handle.toString('latin1'), file);
    return handle;
  }

  /** Returns undefined if the handle names no file. */
  resolve(handle: Buffer): ExportedFile | undefined {
    const [index = -1] = handle;
    const tree = this.#trees[index];
    if (!tree || handle.length < HINTS_START || handle.length > MAX_HANDLE_SIZE) return undefined;
    const known = this.#known.get(handle.toString('latin1'));
    if (known) return known;
    let paths = [''];
    for (const hint of handle.subarray(HINTS_START)) paths = paths.flatMap((path) => findChildren(tree, path, hint));
    const path = paths.find((candidate) => hashPath(candidate).equals(handle.subarray(1, HINTS_START)));
    if (path === undefined) return undefined;
    this.issue({ index, tree, path });
    return { index, tree, path };
  }
}

function findChildren(tree: ExportedTree, directory: string, hint: number): string[] {
  const children = tryOrError(() =>
    tree
      .list(directory)
      .filter((name) => computeHint(name) === hint)
      .map((name) => tree.lookUp(directory, name)),
  );
  return Array.isArray(children) ? children : [];
}
