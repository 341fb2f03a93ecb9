import { hash } from 'node:crypto';
import { forEachRangeYielding } from '../../lib/async/yield.ts';
import type { ComparableCommand, NamedValues } from '../explain/comparable-command.ts';
import type { InputListing } from '../explain/input-diff.ts';
import { formatFileLine } from '../requests/journal-chunks.ts';
import type { ExecutionLog, LoggedSpawn } from './execution-log.ts';
import { listInputRoot } from './input-listing.ts';
import { type LogIndex, NodeKind, SpawnFlag, SpawnWord } from './log-index.ts';
import { computeNodeHashes, type NodeHashes } from './node-hashes.ts';

const MAX_OUTPUT_LINES = 1000;
const MAX_LINES_PER_DIRECTORY = 32;
const MAX_LINK_TARGET_LENGTH = 1024;
/** Links to links end after this many steps, even if they form a cycle. */
const MAX_LINK_STEPS = 16;
const DEFINITION_HASH_LENGTH = 32;

/** Answers questions about a log from its index, with the hashes and look-up tables that are not stored. */
export class IndexedLog implements ExecutionLog {
  readonly instance: string;
  readonly index: LogIndex;
  readonly hashes: NodeHashes;
  readonly #spawns: number[] = [];
  /** The last leaf with each path, by the path's id, and for each leaf the one before it with the same path. */
  readonly #lastLeaves: Uint32Array;
  readonly #previousLeaves: Uint32Array;
  /** The ids of the paths that symlink actions point to, by the ids of their outputs. */
  readonly #linkTargets = new Map<number, number>();

  static async open(instance: string, index: LogIndex): Promise<IndexedLog> {
    await index.texts.buildIndex();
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
    this.#lastLeaves = new Uint32Array(index.texts.count);
    this.#previousLeaves = new Uint32Array(index.columns.kinds.length);
  }

  get spawnCount(): number {
    return this.#spawns.length;
  }

  get byteLength(): number {
    const arrays = [...Object.values(this.hashes), this.#lastLeaves, this.#previousLeaves];
    const tables = 8 * this.#spawns.length + 40 * this.#linkTargets.size;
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
    for (let leaf = this.#lastLeaves[this.#findText(path)]; leaf; leaf = this.#previousLeaves[leaf]) leaves.push(leaf);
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
    if (path === 0) return;
    if (kind === NodeKind.SYMLINK_ACTION) this.#linkTargets.set(path, index.getWord(node, 0));
    if (!index.isLeaf(node)) return;
    this.#previousLeaves[node] = this.#lastLeaves[path] as number;
    this.#lastLeaves[path] = node;
  }
}

class SpawnView implements LoggedSpawn {
  readonly target: string;
  readonly mnemonic: string;
  readonly digest: string;
  readonly outcome: LoggedSpawn['outcome'];
  readonly isCacheable: boolean;
  readonly startedAt: number;
  readonly durationMs: number;
  readonly #index: LogIndex;
  readonly #outputs: number;

  constructor(index: LogIndex, node: number) {
    const get = (word: SpawnWord): number => index.getWord(node, word);
    const flags = get(SpawnWord.FLAGS);
    this.target = index.texts.get(get(SpawnWord.TARGET));
    this.mnemonic = index.texts.get(get(SpawnWord.MNEMONIC));
    this.digest = get(SpawnWord.DIGEST) === 0 ? '' : index.describe(get(SpawnWord.DIGEST));
    if (flags & SpawnFlag.FAILED) this.outcome = 'failed';
    else this.outcome = flags & SpawnFlag.HIT ? 'hit' : 'ran';
    this.isCacheable = (flags & SpawnFlag.CACHEABLE) !== 0;
    this.startedAt = get(SpawnWord.START_SECONDS) * 1000 + get(SpawnWord.START_MS);
    this.durationMs = get(SpawnWord.DURATION_MS);
    this.#index = index;
    this.#outputs = get(SpawnWord.OUTPUTS);
  }

  /** The lines are made on demand, since most callers do not need them. */
  get outputs(): string {
    const index = this.#index;
    const lines: string[] = [];
    for (const output of index.listMembers(this.#outputs)) {
      const files = index.hasMembers(output) ? listFirstFiles(index, output) : [output];
      for (const file of files) {
        const kind = index.getKind(file);
        if (kind === NodeKind.FILE) {
          lines.push(formatFileLine(`${index.getHash(file)}/${index.getSize(file)}`, index.getPath(file)));
        } else if (kind === NodeKind.SYMLINK) {
          const target = index.texts.get(index.getWord(file, 0)).slice(0, MAX_LINK_TARGET_LENGTH);
          lines.push(formatFileLine(`link:${target.replace(/\s/g, '_')}`, index.getPath(file)));
        }
      }
      if (lines.length >= MAX_OUTPUT_LINES) break;
    }
    return lines.join('');
  }
}

/** Some versions of Bazel list a directory in the order of the file system, so the files are sorted by path. */
function listFirstFiles(index: LogIndex, directory: number): number[] {
  const files = index.listMembers(directory).map((node) => ({ node, path: index.getPath(node) }));
  files.sort((a, b) => (a.path < b.path ? -1 : 1));
  return files.slice(0, MAX_LINES_PER_DIRECTORY).map(({ node }) => node);
}

function toPairs(texts: readonly string[]): NamedValues {
  return Array.from({ length: texts.length / 2 }, (_, at) => [texts[2 * at] as string, texts[2 * at + 1] as string]);
}
