import type { DigestFunction } from '../../protocol/digest-function.ts';
import type { TextPool } from '../requests/text-pool.ts';

/**
 * Everything in an index is a node, which has a kind, a path and a list of 32-bit words. A node refers only to earlier
 * nodes, and node 0 is the empty set. These numbers and the words of each kind are part of the stored format.
 */
export enum NodeKind {
  /** The words of this and the next three kinds are the nodes that it contains. */
  SET = 0,
  /** Its files have their whole paths. */
  DIRECTORY = 1,
  /**
   * A set in it holds files by their paths in the execution root. Any other member has its path in the tree. Where two
   * members give the same path, the later one wins.
   */
  RUNFILES_TREE = 2,
  /** It puts its one member at another path of a runfiles tree. */
  RUNFILES_LINK = 3,
  /** The words are the low and high halves of the size, and then the hash. An empty file has none. */
  FILE = 4,
  /** The word is the id of the target's text. */
  SYMLINK = 5,
  /** A file such as `__init__.py`, which Bazel adds to a runfiles tree because of the other files in it. */
  EMPTY_RUNFILE = 6,
  /** A declared output that the spawn did not produce. */
  MISSING_OUTPUT = 7,
  /** The words are ids of texts. Variables and platform properties alternate between name and value. */
  TEXTS = 8,
  /** The words are the fields of `SpawnWord`. */
  SPAWN = 9,
  /** Its path is a link that Bazel made without a spawn. The word is the id of the path that it points to. */
  SYMLINK_ACTION = 10,
}

export enum SpawnWord {
  /** These two are ids of texts. */
  TARGET = 0,
  MNEMONIC = 1,
  /** These three are `TEXTS` nodes. */
  ARGUMENTS = 2,
  ENV = 3,
  PLATFORM = 4,
  /** These two are sets. */
  INPUTS = 5,
  OUTPUTS = 6,
  /** A `FILE` node that holds the action's digest, or 0. */
  DIGEST = 7,
  FLAGS = 8,
  TIMEOUT_MS = 9,
  DURATION_MS = 10,
  START_SECONDS = 11,
  START_MS = 12,
  /** An index that an older release stored lacks this word. */
  RUN_MS = 13,
}

export enum SpawnFlag {
  HIT = 1,
  FAILED = 2,
  CACHEABLE = 4,
}

/** What the log's first entry says about the whole build. */
export interface LogSettings {
  fn: DigestFunction;
  /** The directory that the main repository has in a runfiles tree. */
  workspaceDirectory: string;
  hasSiblingLayout: boolean;
  /** Whether a runfiles tree also has each other repository under the workspace directory's `external`. */
  hasLegacyExternalRunfiles: boolean;
}

export interface NodeColumns {
  kinds: Uint8Array;
  /** The id of each node's path. */
  paths: Uint32Array;
  /** The offset of each node's words, followed by the number of words. */
  starts: Uint32Array;
  words: Uint32Array;
}

const HASH_TABLE_BYTES_PER_TEXT = 24;

/** Holds an execution log in a few typed arrays, so that a large one adds no work for the garbage collector. */
export class LogIndex {
  readonly settings: LogSettings;
  readonly texts: TextPool;
  readonly columns: NodeColumns;
  #wordBytes: Buffer | undefined;

  constructor(settings: LogSettings, texts: TextPool, columns: NodeColumns) {
    this.settings = settings;
    this.texts = texts;
    this.columns = columns;
  }

  get byteLength(): number {
    const arrays = [...Object.values(this.columns), ...this.texts.parts];
    return arrays.reduce((sum, { byteLength }) => sum + byteLength, HASH_TABLE_BYTES_PER_TEXT * this.texts.count);
  }

  getKind(node: number): NodeKind {
    return this.columns.kinds[node] as number;
  }

  getPathId(node: number): number {
    return this.columns.paths[node] as number;
  }

  getPath(node: number): string {
    return this.texts.get(this.getPathId(node));
  }

  countWords(node: number): number {
    const { starts } = this.columns;
    return (starts[node + 1] as number) - (starts[node] as number);
  }

  getWord(node: number, position: number): number {
    return this.columns.words[(this.columns.starts[node] as number) + position] as number;
  }

  listWords(node: number): number[] {
    const words: number[] = [];
    for (let position = 0, count = this.countWords(node); position < count; position++) {
      words.push(this.getWord(node, position));
    }
    return words;
  }

  listTexts(node: number): string[] {
    return this.listWords(node).map((id) => this.texts.get(id));
  }

  hasMembers(node: number): boolean {
    return this.getKind(node) <= NodeKind.RUNFILES_LINK;
  }

  listMembers(node: number): number[] {
    return this.hasMembers(node) ? this.listWords(node) : [];
  }

  /** Whether a node has a path and contents of its own, for `describe` to give. */
  isLeaf(node: number): boolean {
    const kind = this.getKind(node);
    return kind >= NodeKind.RUNFILES_LINK && kind <= NodeKind.SYMLINK;
  }

  /** Returns a file's hash in hexadecimal. */
  getHash(file: number): string {
    const count = this.countWords(file);
    if (count === 0) return this.settings.fn.emptyHash;
    const { words, starts } = this.columns;
    const start = starts[file] as number;
    // The writer replaces the array as it grows.
    if (this.#wordBytes?.length !== words.byteLength) {
      this.#wordBytes = Buffer.from(words.buffer, words.byteOffset, words.byteLength);
    }
    return this.#wordBytes.toString('hex', 4 * (start + 2), 4 * (start + count));
  }

  getSize(file: number): number {
    return this.countWords(file) === 0 ? 0 : this.getWord(file, 0) + this.getWord(file, 1) * 2 ** 32;
  }

  /** Returns a node's contents as an `InputListing` gives them. */
  describe(node: number): string {
    const kind = this.getKind(node);
    if (kind === NodeKind.SYMLINK) return `a link to ${this.texts.get(this.getWord(node, 0))}`;
    if (kind === NodeKind.RUNFILES_LINK) return `a link to ${this.getPath(this.getWord(node, 0))}`;
    const { fn } = this.settings;
    return `${fn.inferred ? '' : `${fn.name}/`}${this.getHash(node)}/${this.getSize(node)}`;
  }

  /**
   * Yields each node that `root` contains, and then `root`, once. Members come before their container, in order. The
   * members of a node for which `isOpened` returns false are left out.
   */
  *walk(root: number, isOpened: (node: number) => boolean = () => true): Generator<number> {
    const seen = new Set<number>();
    // The complement of a node marks the point at which all of its members are done.
    for (const stack = [root]; stack.length > 0; ) {
      const node = stack.pop() as number;
      if (node < 0) yield ~node;
      if (node < 0 || seen.has(node)) continue;
      seen.add(node);
      stack.push(~node);
      if (!this.hasMembers(node) || !isOpened(node)) continue;
      for (let position = this.countWords(node) - 1; position >= 0; position--)
        stack.push(this.getWord(node, position));
    }
  }
}
