import { mkdirSync, type PathLike, rmdirSync, writeFileSync } from 'node:fs';
import { rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from '../../lib/telemetry/log.ts';
import { removeTree } from './remove-tree.ts';

/** The files of one action's execution. Disposing of it deletes them all. */
export interface ActionDirectory extends AsyncDisposable {
  /** The input root, which starts empty. */
  readonly root: string;
  /** An empty directory for the sandbox's own files. */
  readonly scratch: string;
  /** The paths of the files that will receive the action's stdout and stderr. */
  readonly stdout: string;
  readonly stderr: string;
}

/** Empties a directory that a command has run in, so that another can. */
export async function resetActionDirectory({ root, scratch, stdout, stderr }: ActionDirectory): Promise<void> {
  for (const directory of [root, scratch]) {
    await removeTree(directory);
    mkdirSync(directory);
  }
  for (const file of [stdout, stderr]) writeFileSync(file, '');
}

/** These bound the empty directories that wait for removal: how many each action leaves, and how many actions do. */
const MAX_DEFERRED_DIRECTORIES = 10_000;
const MAX_BACKGROUND_REMOVALS = 16;

/** Creates a fresh, numbered directory for each action. Disposing of it waits for the removals in the background. */
export class ActionDirectories implements AsyncDisposable {
  readonly #parent: string;
  readonly #log: Logger;
  readonly #removals = new Set<Promise<void>>();
  #count = 0;

  /** `parent` must be the real path of an empty directory. */
  constructor(parent: string, log: Logger) {
    this.#parent = parent;
    this.#log = log;
  }

  create(): ActionDirectory {
    const path = join(this.#parent, String(++this.#count));
    const root = join(path, 'root');
    const scratch = join(path, 'scratch');
    for (const directory of [path, root, scratch]) mkdirSync(directory);
    return {
      root,
      scratch,
      stdout: join(path, 'stdout'),
      stderr: join(path, 'stderr'),
      [Symbol.asyncDispose]: () => this.#remove(path),
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#removals);
  }

  /**
   * Removes an action's files before it returns, and its directories in the background. Each `rmdir` can take a
   * millisecond on a disk that discards freed blocks, and the action's result need not wait for that.
   */
  async #remove(path: string): Promise<void> {
    // A failed removal does not affect the action's result, and the worker's next start removes what is left.
    const warn = (err: unknown): void => this.#log.warn({ err }, `cannot remove ${path}`);
    const emptied: PathLike[] = [];
    await removeTree(path, (directory) => {
      if (emptied.push(directory) > MAX_DEFERRED_DIRECTORIES) for (const each of emptied.splice(0)) rmdirSync(each);
    }).catch(warn);
    const removal: Promise<void> = removeInOrder(emptied)
      .catch(warn)
      .finally(() => this.#removals.delete(removal));
    if (this.#removals.add(removal).size > MAX_BACKGROUND_REMOVALS) await removal;
  }
}

async function removeInOrder(directories: readonly PathLike[]): Promise<void> {
  for (const directory of directories) await rmdir(directory);
}
