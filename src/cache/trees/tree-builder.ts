import { create } from '@bufbuild/protobuf';
import { compareUtf8 } from '../../lib/bytes.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Blob } from '../../protocol/blob.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { DirectoryNodeSchema, DirectorySchema, FileNodeSchema, SymlinkNodeSchema } from '../../protocol/proto/reapi.ts';
import { TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';

/** A file or a symlink. */
export type TreeLeaf = { readonly digest: Digest; readonly executable: boolean } | { readonly target: string };
type DirectoryMap = Map<string, TreeLeaf | DirectoryMap>;

/**
 * Builds `Directory` messages from paths that are added in any order. A path is an array of segments, with no `.` or
 * `..`. Adding throws RESOURCE_EXHAUSTED if the tree exceeds its limits, and INVALID_ARGUMENT if a file and a directory
 * collide.
 */
export class TreeBuilder {
  readonly #root: DirectoryMap = new Map();
  readonly #budget: TreeBudget;

  constructor(limits: TreeLimits) {
    this.#budget = new TreeBudget(limits, Code.RESOURCE_EXHAUSTED);
  }

  addDirectory(path: readonly string[]): void {
    this.#ensureDirectory(path);
  }

  /** Adds a file or symlink and its parent directories. It replaces an earlier file or symlink at the same path. */
  add(path: readonly string[], leaf: TreeLeaf): void {
    const name = path.at(-1);
    const directory = this.#ensureDirectory(path.slice(0, -1));
    if (name === undefined || directory.get(name) instanceof Map) throw pathConflictError(path);
    // Count one entry against the limits, at the depth of the directory that holds it.
    this.#budget.spend(1, path.length - 1);
    directory.set(name, leaf);
  }

  getLeaf(path: readonly string[]): TreeLeaf | undefined {
    const node = this.#find(path);
    return node instanceof Map ? undefined : node;
  }

  /**
   * Encodes the directory at `path`, followed by each distinct directory below it. Returns undefined if `path` is not a
   * directory.
   */
  build(fn: DigestFunction, path: readonly string[] = []): [Blob, ...Blob[]] | undefined {
    const top = this.#find(path);
    if (!(top instanceof Map)) return undefined;
    const descendants = new Map<string, Blob>();
    const encode = (directory: DirectoryMap): Blob => {
      const message = create(DirectorySchema);
      for (const [name, node] of [...directory].sort(([a], [b]) => compareUtf8(a, b))) {
        if (node instanceof Map) {
          const child = encode(node);
          descendants.set(child.digest.hash, child);
          message.directories.push(create(DirectoryNodeSchema, { name, digest: toDigestMessage(child.digest) }));
        } else if ('target' in node) {
          message.symlinks.push(create(SymlinkNodeSchema, { name, target: node.target }));
        } else {
          const file = { name, digest: toDigestMessage(node.digest), isExecutable: node.executable };
          message.files.push(create(FileNodeSchema, file));
        }
      }
      return encodeAsBlob(fn, DirectorySchema, message);
    };
    return [encode(top), ...descendants.values()];
  }

  #find(path: readonly string[]): TreeLeaf | DirectoryMap | undefined {
    let node: TreeLeaf | DirectoryMap | undefined = this.#root;
    for (const name of path) node = node instanceof Map ? node.get(name) : undefined;
    return node;
  }

  #ensureDirectory(path: readonly string[]): DirectoryMap {
    let directory = this.#root;
    for (const [depth, name] of path.entries()) {
      if (!directory.has(name)) this.#budget.spend(1, depth + 1);
      const child = directory.get(name) ?? new Map();
      if (!(child instanceof Map)) throw pathConflictError(path.slice(0, depth + 1));
      directory.set(name, child);
      directory = child;
    }
    return directory;
  }
}

function pathConflictError(path: readonly string[]): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, `${quote(path.join('/'))} is both a directory and a file`);
}
