import { randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, renameSync, statSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { removeTree } from './remove-tree.ts';

/** A reference to a shared directory, which cannot be evicted until this is disposed of. */
export interface SharedDirectory extends AsyncDisposable {
  readonly path: string;
  /** Run every change to the directory through this queue, which all of its holders share. */
  readonly queue: SerialQueue;
}

/**
 * A reference-counted cache of named directories that runs or actions share, such as unpacked images and Git mirrors.
 * Beyond `maxCount`, the least recently acquired ones that are not in use are removed.
 */
export class SharedDirectories {
  readonly #root: string;
  readonly #maxCount: number;
  readonly #inUse = new Map<string, { queue: SerialQueue; holders: number }>();

  constructor(root: string, maxCount: number) {
    this.#root = root;
    this.#maxCount = maxCount;
    mkdirSync(root, { recursive: true });
  }

  /** Takes a reference to the named directory, creating it empty if it does not exist. */
  acquire(name: string): SharedDirectory {
    const path = join(this.#root, name);
    mkdirSync(path, { recursive: true });
    utimesSync(path, new Date(), new Date());
    const usage = this.#inUse.get(name) ?? {
      queue: new SerialQueue(createQueueLimit('users of one directory', 1024)),
      holders: 0,
    };
    this.#inUse.set(name, usage);
    usage.holders++;
    return {
      path,
      queue: usage.queue,
      [Symbol.asyncDispose]: async () => {
        if (--usage.holders === 0) this.#inUse.delete(name);
        await this.#evict();
      },
    };
  }

  async #evict(): Promise<void> {
    const getLastUsed = (name: string): number => statSync(join(this.#root, name)).mtimeMs;
    const [oldest] = readdirSync(this.#root)
      .sort((a, b) => getLastUsed(b) - getLastUsed(a))
      .slice(this.#maxCount)
      .filter((name) => !this.#inUse.has(name));
    if (!oldest) return;
    // Rename the directory first, in case it is acquired again while it is being removed.
    const trashName = randomUUID();
    renameSync(join(this.#root, oldest), join(this.#root, trashName));
    this.#inUse.set(trashName, { queue: new SerialQueue(createQueueLimit('users of one directory', 0)), holders: 1 });
    await removeTree(join(this.#root, trashName)).finally(() => this.#inUse.delete(trashName));
  }
}
