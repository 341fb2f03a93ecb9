import { formatFileLine } from '../requests/journal-chunks.ts';
import type { LoggedSpawn } from './execution-log.ts';
import { type LogIndex, NodeKind, SpawnFlag, SpawnWord } from './log-index.ts';

const MAX_OUTPUT_LINES = 1000;
const MAX_LINES_PER_DIRECTORY = 32;
const MAX_LINK_TARGET_LENGTH = 1024;

/** Reads a spawn from an index. Its texts are made on demand, since most callers need only one field. */
export class SpawnView implements LoggedSpawn {
  readonly outcome: LoggedSpawn['outcome'];
  readonly isCacheable: boolean;
  readonly startedAt: number;
  readonly durationMs: number;
  readonly #index: LogIndex;
  readonly #node: number;

  constructor(index: LogIndex, node: number) {
    this.#index = index;
    this.#node = node;
    const flags = this.#get(SpawnWord.FLAGS);
    if (flags & SpawnFlag.FAILED) this.outcome = 'failed';
    else this.outcome = flags & SpawnFlag.HIT ? 'hit' : 'ran';
    this.isCacheable = (flags & SpawnFlag.CACHEABLE) !== 0;
    this.startedAt = this.#get(SpawnWord.START_SECONDS) * 1000 + this.#get(SpawnWord.START_MS);
    this.durationMs = this.#get(SpawnWord.DURATION_MS);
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
