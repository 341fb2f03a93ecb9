import { randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, renameSync, statSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { removeTree } from './remove-tree.ts';

/** The most changes that may be queued for one directory. */
const MAX_QUEUED_CHANGES = 1024;

/** A reference to a shared directory, which cannot be evicted until this is disposed of. */
export interface SharedDirectory extends AsyncDisposable {
  readonly path: string;
  /** Run every change to the directory through this queue, which all of its holders share. */
  readonly queue: SerialQueue;
}

/**
 * A reference-counted cache of named directories that CI runs or actions share, such as unpacked images and Git
 * mirrors. Beyond `maxCount`, the least recently acquired ones that are not in use are removed.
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
    // The directory's mtime records when it was last acquired.
    utimesSync(path, new Date(), new Date());
    const usage = this.#inUse.get(name) ?? {
      queue: new SerialQueue(createQueueLimit('users of one directory', MAX_QUEUED_CHANGES)),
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

  /** Removes at most one directory: the first that is not in use, after the `maxCount` most recently acquired. */
  async #evict(): Promise<void> {
    const getLastUsed = (name: string): number => statSync(join(this.#root, name)).mtimeMs;
    const [surplus] = readdirSync(this.#root)
      .sort((a, b) => getLastUsed(b) - getLastUsed(a))
      .slice(this.#maxCount)
      .filter((name) => !this.#inUse.has(name));
    if (!surplus) return;
    // Rename the directory first, in case it is acquired again while it is being removed.
    const trashName = randomUUID();
    renameSync(join(this.#root, surplus), join(this.#root, trashName));
    // Mark it as in use, so that a concurrent eviction skips it. Its queue is never used.
    this.#inUse.set(trashName, { queue: new SerialQueue(createQueueLimit('users of one directory', 0)), holders: 1 });
    await removeTree(join(this.#root, trashName)).finally(() => this.#inUse.delete(trashName));
  }
}
