import { hash } from 'node:crypto';
import { forEachRangeYielding } from '../../lib/async/yield.ts';
import type { ComparableCommand, NamedValues } from '../explain/comparable-command.ts';
import type { InputListing } from '../explain/input-diff.ts';
import type { ExecutionLog, LoggedSpawn } from './execution-log.ts';
import { listInputRoot } from './input-listing.ts';
import { type LogIndex, NodeKind, SpawnWord } from './log-index.ts';
import { computeNodeHashes, type NodeHashes } from './node-hashes.ts';
import { SpawnView } from './spawn-view.ts';

/** Links to links end after this many steps, even if they form a cycle. */
const MAX_LINK_STEPS = 16;
const DEFINITION_HASH_LENGTH = 32;

/** Links the leaves that have the same path. */
interface LeafLists {
  /** The last leaf with each path, by the path's id. */
  readonly last: Uint32Array;
  /** For each leaf, the one before it with the same path. */
  readonly previous: Uint32Array;
}

/** Answers questions about a log from its index, with the hashes and look-up tables that are not stored. */
export class IndexedLog implements ExecutionLog {
  readonly instance: string;
  readonly index: LogIndex;
  readonly hashes: NodeHashes;
  readonly #spawns: number[] = [];
  /** It is built on first use, since only an added or removed input needs it. */
  #leafLists: LeafLists | undefined;
  /** The ids of the paths that symlink actions point to, by the ids of their outputs. */
  readonly #linkTargets = new Map<number, number>();

  static async open(instance: string, index: LogIndex): Promise<IndexedLog> {
    const log = new IndexedLog(instance, index, await computeNodeHashes(index));
    await forEachRangeYielding(index.columns.kinds.length, (start, end) => {
      for (let node = start; node < end; node++) log.#register(node);
    });
    return log;
  }

  private constructor(instance: string, index: LogIndex, hashes: NodeHashes) {
    this.instance = instance;
    this.index = index;
    this.hashes = hashes;
  }

  get spawnCount(): number {
    return this.#spawns.length;
  }

  get byteLength(): number {
    const arrays = Object.values(this.hashes);
    const leafLists = 4 * (this.index.texts.count + this.index.columns.kinds.length);
    const tables = leafLists + 8 * this.#spawns.length + 40 * this.#linkTargets.size;
    return arrays.reduce((sum, { byteLength }) => sum + byteLength, this.index.byteLength + tables);
  }

  getSpawn(spawn: number): LoggedSpawn {
    return new SpawnView(this.index, this.#spawns[spawn] as number);
  }

  listOutputPaths(spawn: number): string[] {
    const outputs = this.index.listMembers(this.#getWord(spawn, SpawnWord.OUTPUTS));
    return outputs.map((node) => this.index.getPath(node)).sort();
  }

  getCommand(spawn: number): ComparableCommand {
    const listTexts = (word: SpawnWord): string[] => this.index.listTexts(this.#getWord(spawn, word));
    return {
      arguments: listTexts(SpawnWord.ARGUMENTS),
      env: toPairs(listTexts(SpawnWord.ENV)),
      platform: toPairs(listTexts(SpawnWord.PLATFORM)),
      timeoutMs: this.#getWord(spawn, SpawnWord.TIMEOUT_MS),
    };
  }

  hashCommand(spawn: number): string {
    const getHash = (word: SpawnWord): number => this.hashes.contents[this.#getWord(spawn, word)] as number;
    const timeout = this.#getWord(spawn, SpawnWord.TIMEOUT_MS);
    return `${getHash(SpawnWord.ARGUMENTS)} ${getHash(SpawnWord.ENV)} ${getHash(SpawnWord.PLATFORM)} ${timeout}`;
  }

  hashDefinition(spawn: number): string {
    const parts = [this.hashCommand(spawn), this.hashes.contents[this.getInputSet(spawn)], this.listOutputPaths(spawn)];
    return hash('sha256', JSON.stringify(parts)).slice(0, DEFINITION_HASH_LENGTH);
  }

  listInputs(spawn: number, maxCount: number): InputListing | undefined {
    return listInputRoot(this.index, this.getInputSet(spawn), maxCount);
  }

  *listFiles(): Generator<[hash: string, path: string]> {
    const { index } = this;
    for (let node = 0; node < index.columns.kinds.length; node++) {
      const isFile = index.getKind(node) === NodeKind.FILE && index.getPathId(node) !== 0;
      if (isFile && index.countWords(node) > 0) yield [index.getHash(node), index.getPath(node)];
    }
  }

  getInputSet(spawn: number): number {
    return this.#getWord(spawn, SpawnWord.INPUTS);
  }

  /** Returns every leaf that has this path. A log may repeat a file under several ids. */
  findLeaves(path: string): number[] {
    const leaves: number[] = [];
    this.#leafLists ??= linkLeaves(this.index);
    const { last, previous } = this.#leafLists;
    for (let leaf = last[this.#findText(path)]; leaf; leaf = previous[leaf]) leaves.push(leaf);
    return leaves;
  }

  /** Follows the links that Bazel's symlink actions made, and returns the path of the file behind them. */
  resolveLinks(path: string): string {
    let resolved = path;
    for (let step = 0; step < MAX_LINK_STEPS && this.#linkTargets.size > 0; step++) {
      const next = this.#followLink(resolved);
      if (next === undefined) break;
      resolved = next;
    }
    return resolved;
  }

  /** The link may be the file itself or a directory above it. */
  #followLink(path: string): string | undefined {
    for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) {
      const target = this.#linkTargets.get(this.#findText(path.slice(0, end)));
      if (target) return this.index.texts.get(target) + path.slice(end);
    }
    return undefined;
  }

  #findText(text: string): number {
    const bytes = Buffer.from(text);
    return this.index.texts.find(bytes, 0, bytes.length);
  }

  #getWord(spawn: number, word: SpawnWord): number {
    return this.index.getWord(this.#spawns[spawn] as number, word);
  }

  #register(node: number): void {
    const { index } = this;
    const kind = index.getKind(node);
    const path = index.getPathId(node);
    if (kind === NodeKind.SPAWN) this.#spawns.push(node);
    if (kind === NodeKind.SYMLINK_ACTION && path !== 0) this.#linkTargets.set(path, index.getWord(node, 0));
  }
}

function linkLeaves(index: LogIndex): LeafLists {
  const last = new Uint32Array(index.texts.count);
  const previous = new Uint32Array(index.columns.kinds.length);
  for (let node = 0; node < previous.length; node++) {
    const path = index.getPathId(node);
    if (path === 0 || !index.isLeaf(node)) continue;
    previous[node] = last[path] as number;
    last[path] = node;
  }
  return { last, previous };
}

function toPairs(texts: readonly string[]): NamedValues {
  return Array.from({ length: texts.length / 2 }, (_, at) => [texts[2 * at] as string, texts[2 * at + 1] as string]);
}
