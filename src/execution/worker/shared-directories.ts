import { randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, renameSync, statSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { createQueueLimit } from '../../protocol/wire/messages.ts';
import { removeTree } from './remove-tree.ts';

export interface SharedDirectory extends AsyncDisposable {
  readonly path: string;
  /** For changing it, one holder at a time. */
  readonly queue: SerialQueue;
}

/** Folders that runs or actions share, such as images. Past `maxCount`, those that nobody has held for longest are removed. */
export class SharedDirectories {
  readonly #root: string;
  readonly #maxCount: number;
  readonly #inUse = new Map<string, { queue: SerialQueue; holders: number }>();

  constructor(root: string, maxCount: number) {
    this.#root = root;
    this.#maxCount = maxCount;
    mkdirSync(root, { recursive: true });
  }

  acquire(name: string): SharedDirectory {
    const path = join(this.#root, name);
    mkdirSync(path, { recursive: true });
    utimesSync(path, new Date(), new Date());
    const usage = this.#inUse.get(name) ?? {
      queue: new SerialQueue(createQueueLimit('users of one folder', 1024)),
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
    // Out of the way first, in case it is wanted again while it is being removed.
    const trashName = randomUUID();
    renameSync(join(this.#root, oldest), join(this.#root, trashName));
    this.#inUse.set(trashName, { queue: new SerialQueue(createQueueLimit('users of one folder', 0)), holders: 1 });
    await removeTree(join(this.#root, trashName)).finally(() => this.#inUse.delete(trashName));
  }
}
