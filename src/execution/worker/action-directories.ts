import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from '../../lib/telemetry/log.ts';
import { removeTree } from './remove-tree.ts';

/** Where one action runs. Disposing of it removes it all. */
export interface ActionDirectory extends AsyncDisposable {
  readonly root: string;
  readonly scratch: string;
  readonly stdout: string;
  readonly stderr: string;
}

export class ActionDirectories {
  readonly #parent: string;
  readonly #log: Logger;
  #count = 0;

  /** `parent` is an empty folder, by its real path. */
  constructor(parent: string, log: Logger) {
    this.#parent = parent;
    this.#log = log;
  }

  create(): ActionDirectory {
    const path = join(this.#parent, String(++this.#count));
    const [root, scratch] = [join(path, 'root'), join(path, 'scratch')];
    for (const directory of [path, root, scratch]) mkdirSync(directory);
    return {
      root,
      scratch,
      stdout: join(path, 'stdout'),
      stderr: join(path, 'stderr'),
      // The action's result stands either way, and the next start clears the folder.
      [Symbol.asyncDispose]: () => removeTree(path).catch((err) => this.#log.warn({ err }, `cannot remove ${path}`)),
    };
  }
}
