import { randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, renameSync, statSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { Turns } from '../../lib/async/turns.ts';
import { queueLimit } from '../../protocol/wire/messages.ts';
import { removeTree } from './remove-tree.ts';

export interface HeldFolder extends AsyncDisposable {
  readonly path: string;
  /** For changing it, one holder at a time. */
  readonly turns: Turns;
}

/** Folders that runs or actions share, such as images. Past `maxCount`, those that nobody has held for longest are removed. */
export class SharedFolders {
  readonly #root: string;
  readonly #maxCount: number;
  readonly #held = new Map<string, { turns: Turns; holders: number }>();

  constructor(root: string, maxCount: number) {
    this.#root = root;
    this.#maxCount = maxCount;
    mkdirSync(root, { recursive: true });
  }

  hold(name: string): HeldFolder {
    const path = join(this.#root, name);
    mkdirSync(path, { recursive: true });
    utimesSync(path, new Date(), new Date());
    const held = this.#held.get(name) ?? { turns: new Turns(queueLimit('users of one folder', 1024)), holders: 0 };
    this.#held.set(name, held);
    held.holders++;
    return {
      path,
      turns: held.turns,
      [Symbol.asyncDispose]: async () => {
        if (--held.holders === 0) this.#held.delete(name);
        await this.#evict();
      },
    };
  }

  async #evict(): Promise<void> {
    const usedAt = (name: string): number => statSync(join(this.#root, name)).mtimeMs;
    const [oldest] = readdirSync(this.#root)
      .sort((a, b) => usedAt(b) - usedAt(a))
      .slice(this.#maxCount)
      .filter((name) => !this.#held.has(name));
    if (!oldest) return;
    // Out of the way first, in case it is wanted again while it is being removed.
    const doomed = randomUUID();
    renameSync(join(this.#root, oldest), join(this.#root, doomed));
    this.#held.set(doomed, { turns: new Turns(queueLimit('users of one folder', 0)), holders: 1 });
    await removeTree(join(this.#root, doomed)).finally(() => this.#held.delete(doomed));
  }
}
