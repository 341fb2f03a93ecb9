import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { mkdir, readdir, stat, utimes } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { killMarked, MARK, runProgram, supervise } from '../../execution/worker/programs.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import { KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { KiB, MINUTE, SECOND } from '../../lib/units.ts';
import type { Relay } from './relay.ts';
import { bashArguments, type Workspace, type WorkspaceRequest, type Workspaces } from './workspace.ts';

export interface RecycledOptions {
  readonly folder: string;
  readonly relay: Relay;
  readonly maxCount: number;
  readonly maxBytes: number;
  /** Completes "because …". */
  readonly why: string;
}

interface Kept {
  /** `KEY-RANDOM`. */
  readonly name: string;
  isBusy: boolean;
  bytes: number;
}

/** Time for Bazel to stop what it is doing, and keep its server. */
const GRACE = 5 * SECOND;

/** A folder and a live Bazel server for each key, as the runner's own user. Two runs at once have one each. */
export class RecycledWorkspaces implements Workspaces {
  readonly description: string;
  readonly properties = [];
  readonly #options: RecycledOptions;
  readonly #server: string;
  readonly #relaying: Disposable;
  /** The one that was used longest ago is first. */
  readonly #kept = new Set<Kept>();

  static async open(options: RecycledOptions): Promise<RecycledWorkspaces> {
    const { folder, relay } = options;
    await mkdir(folder, { recursive: true });
    const found = await Promise.all(
      (await readdir(folder)).map(async (name) => ({ name, ...(await stat(join(folder, name))) })),
    );
    const listener = createServer().listen(0, '127.0.0.1');
    await once(listener, 'listening');
    const workspaces = new RecycledWorkspaces(
      options,
      `127.0.0.1:${(listener.address() as AddressInfo).port}`,
      relay.serve(listener),
    );
    for (const { name } of found.sort((a, b) => a.mtimeMs - b.mtimeMs))
      workspaces.#kept.add({ name, isBusy: false, bytes: -1 });
    return workspaces;
  }

  private constructor(options: RecycledOptions, server: string, relaying: Disposable) {
    this.description = `recycled workspaces, because ${options.why}`;
    this.#options = options;
    this.#server = server;
    this.#relaying = relaying;
  }

  async open({ assignment: { key }, mirror, cold, say }: WorkspaceRequest): Promise<Workspace> {
    const found = cold ? undefined : [...this.#kept].findLast(({ name, isBusy }) => !isBusy && name.startsWith(key));
    const kept = found ?? { name: `${key}-${randomUUID().slice(0, 8)}`, isBusy: false, bytes: 0 };
    const home = this.#pathOf(kept);
    mkdirSync(join(home, 'tmp'), { recursive: true });
    kept.isBusy = true;
    this.#kept.delete(kept);
    this.#kept.add(kept);
    say(found ? 'reusing a warm workspace' : 'starting cold, in a new workspace');
    const base = { PATH: process.env.PATH ?? '/usr/bin:/bin', HOME: home, USER: userName(), TMPDIR: join(home, 'tmp') };
    return {
      ...{ home, mirror, server: this.#server, isWarm: found !== undefined, failure: undefined },
      exec: (launch) =>
        supervise(
          ['bash', ...bashArguments(launch)],
          { env: { ...base, ...launch.env, [MARK]: home }, graceMs: GRACE },
          launch,
        ),
      release: async (how) => {
        if (how === 'broken') return this.#remove(kept);
        [kept.isBusy, kept.bytes] = [false, -1];
        await utimes(home, new Date(), new Date());
        await this.#evict();
      },
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#relaying[Symbol.dispose]();
    await killMarked(this.#options.folder);
  }

  async #evict(): Promise<void> {
    const { maxCount, maxBytes, folder } = this.#options;
    for (const kept of [...this.#kept].filter(({ bytes }) => bytes < 0)) {
      // It exits with 1 for a folder that it cannot read, and still gives a sum.
      const usage = await runProgram(['sh', '-c', 'du -sk "$0"; :', this.#pathOf(kept)], {
        mark: folder,
        timeoutMs: 10 * MINUTE,
      });
      kept.bytes = (Number.parseInt(usage, 10) || 0) * KiB;
    }
    for (const kept of this.#kept) {
      const total = [...this.#kept].reduce((sum, { bytes }) => sum + bytes, 0);
      if (this.#kept.size <= maxCount && total <= maxBytes) return;
      if (!kept.isBusy) await this.#remove(kept);
    }
  }

  async #remove(kept: Kept): Promise<void> {
    this.#kept.delete(kept);
    await killMarked(this.#pathOf(kept));
    await removeTree(this.#pathOf(kept));
  }

  #pathOf({ name }: Kept): string {
    return join(this.#options.folder, name);
  }
}

/** A user need not have a name. */
function userName(): string {
  const name = attempt(() => userInfo().username);
  return name instanceof KilnError ? 'kiln' : name;
}
