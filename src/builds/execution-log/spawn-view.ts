import { formatFileLine } from '../requests/journal-chunks.ts';
import type { LoggedSpawn } from './execution-log.ts';
import { type LogIndex, NodeKind, SpawnFlag, SpawnWord } from './log-index.ts';

const MAX_OUTPUT_LINES = 1000;
const MAX_LINES_PER_DIRECTORY = 32;
const MAX_LINK_TARGET_LENGTH = 1024;

/** Reads a spawn from an index. Its fields are read on demand, since most callers need only one. */
export class SpawnView implements LoggedSpawn {
  readonly #index: LogIndex;
  readonly #node: number;

  constructor(index: LogIndex, node: number) {
    this.#index = index;
    this.#node = node;
  }

  get outcome(): LoggedSpawn['outcome'] {
    const flags = this.#get(SpawnWord.FLAGS);
    if (flags & SpawnFlag.FAILED) return 'failed';
    return flags & SpawnFlag.HIT ? 'hit' : 'ran';
  }

  get isCacheable(): boolean {
    return (this.#get(SpawnWord.FLAGS) & SpawnFlag.CACHEABLE) !== 0;
  }

  get startedAt(): number {
    return this.#get(SpawnWord.START_SECONDS) * 1000 + this.#get(SpawnWord.START_MS);
  }

  get durationMs(): number {
    return this.#get(SpawnWord.DURATION_MS);
  }

  get runMs(): number {
    return this.#index.countWords(this.#node) > SpawnWord.RUN_MS ? this.#get(SpawnWord.RUN_MS) : 0;
  }

  get target(): string {
    return this.#index.texts.get(this.#get(SpawnWord.TARGET));
  }

  get mnemonic(): string {
    return this.#index.texts.get(this.#get(SpawnWord.MNEMONIC));
  }

  get digest(): string {
    const file = this.#get(SpawnWord.DIGEST);
    return file === 0 ? '' : this.#index.describe(file);
  }

  get outputs(): string {
    const index = this.#index;
    const lines: string[] = [];
    for (const output of index.listMembers(this.#get(SpawnWord.OUTPUTS))) {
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

  findOutput(path: string): number {
    const index = this.#index;
    return index.listMembers(this.#get(SpawnWord.OUTPUTS)).findIndex((node) => index.getPath(node) === path);
  }

  getOutputPath(position: number): string {
    return this.#index.getPath(this.#index.getWord(this.#get(SpawnWord.OUTPUTS), position));
  }

  #get(word: SpawnWord): number {
    return this.#index.getWord(this.#node, word);
  }
}

/** Some versions of Bazel list a directory in the order of the file system, so the files are sorted by path. */
function listFirstFiles(index: LogIndex, directory: number): number[] {
  const files = index.listMembers(directory).map((node) => ({ node, path: index.getPath(node) }));
  files.sort((a, b) => (a.path < b.path ? -1 : 1));
  return files.slice(0, MAX_LINES_PER_DIRECTORY).map(({ node }) => node);
}
