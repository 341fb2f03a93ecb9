import { mkdirSync, writeFileSync } from 'node:fs';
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

/** Creates a fresh, numbered directory for each action. */
export class ActionDirectories {
  readonly #parent: string;
  readonly #log: Logger;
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
      // A failed removal does not affect the action's result, and the worker's next start removes what is left.
      [Symbol.asyncDispose]: () => removeTree(path).catch((err) => this.#log.warn({ err }, `cannot remove ${path}`)),
    };
  }
}
