import { create } from '@bufbuild/protobuf';
import { compareUtf8 } from '../../lib/bytes.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Blob } from '../../protocol/blob.ts';
import { type Digest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { DirectoryNodeSchema, DirectorySchema, FileNodeSchema, SymlinkNodeSchema } from '../../protocol/proto/reapi.ts';
import { TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { messageBlob } from '../../protocol/wire/messages.ts';

export type Leaf = { readonly digest: Digest; readonly executable: boolean } | { readonly target: string };
type Folder = Map<string, Leaf | Folder>;

/** Makes `Directory` messages from paths that come in any order. A path is its segments, with no `.` or `..`. */
export class TreeBuilder {
  readonly #root: Folder = new Map();
  readonly #budget: TreeBudget;

  constructor(limits: TreeLimits) {
    this.#budget = new TreeBudget(limits, Code.RESOURCE_EXHAUSTED);
  }

  addFolder(path: readonly string[]): void {
    this.#folder(path);
  }

  /** It takes the place of an earlier file or link. */
  add(path: readonly string[], leaf: Leaf): void {
    const [name, folder] = [path.at(-1), this.#folder(path.slice(0, -1))];
    if (name === undefined || folder.get(name) instanceof Map) throw clash(path);
    this.#budget.spend(1, path.length - 1);
    folder.set(name, leaf);
  }

  leafAt(path: readonly string[]): Leaf | undefined {
    const node = this.#find(path);
    return node instanceof Map ? undefined : node;
  }

  /** The directory at `path`, and then each distinct one below it. Undefined if there is no such directory. */
  build(fn: DigestFunction, path: readonly string[] = []): [Blob, ...Blob[]] | undefined {
    const top = this.#find(path);
    if (!(top instanceof Map)) return undefined;
    const below = new Map<string, Blob>();
    const encode = (folder: Folder): Blob => {
      const directory = create(DirectorySchema);
      for (const [name, node] of [...folder].sort(([a], [b]) => compareUtf8(a, b))) {
        if (node instanceof Map) {
          const child = encode(node);
          below.set(child.digest.hash, child);
          directory.directories.push(create(DirectoryNodeSchema, { name, digest: toDigestMessage(child.digest) }));
        } else if ('target' in node) {
          directory.symlinks.push(create(SymlinkNodeSchema, { name, target: node.target }));
        } else {
          const file = { name, digest: toDigestMessage(node.digest), isExecutable: node.executable };
          directory.files.push(create(FileNodeSchema, file));
        }
      }
      return messageBlob(fn, DirectorySchema, directory);
    };
    return [encode(top), ...below.values()];
  }

  #find(path: readonly string[]): Leaf | Folder | undefined {
    let node: Leaf | Folder | undefined = this.#root;
    for (const name of path) node = node instanceof Map ? node.get(name) : undefined;
    return node;
  }

  #folder(path: readonly string[]): Folder {
    let folder = this.#root;
    for (const [depth, name] of path.entries()) {
      if (!folder.has(name)) this.#budget.spend(1, depth + 1);
      const child = folder.get(name) ?? new Map();
      if (!(child instanceof Map)) throw clash(path.slice(0, depth + 1));
      folder.set(name, child);
      folder = child;
    }
    return folder;
  }
}

function clash(path: readonly string[]): KilnError {
  return new KilnError(Code.INVALID_ARGUMENT, `${quote(path.join('/'))} is there both as a directory and as a file`);
}
