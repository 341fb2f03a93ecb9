import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { mkdir, readdir, stat, utimes } from 'node:fs/promises';
import { type AddressInfo, createServer, type Server } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import {
  killOwnedProcesses,
  OWNER_DIR_VARIABLE,
  runProgram,
  superviseProcess,
} from '../../execution/worker/programs.ts';
import { removeTree } from '../../execution/worker/remove-tree.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { KiB, MINUTE, SECOND } from '../../lib/units.ts';
import type { ServerRelay } from './relay.ts';
import { Tickets } from './tickets.ts';
import { type RunWorkspace, toBashArguments, type WorkspaceProvider, type WorkspaceRequest } from './workspace.ts';

export interface RecycledOptions {
  readonly directory: string;
  /** Forwards connections from a local port to the Kiln server. */
  readonly relay: ServerRelay;
  readonly maxCount: number;
  readonly maxBytes: number;
  /** Why the runner does not use container snapshots. It is shown to users, after "recycled workspaces, because". */
  readonly reason: string;
}

interface WorkspaceEntry {
  /** The name of the workspace's directory: `KEY-RANDOM`. Only a run with the same workspace key may reuse it. */
  readonly name: string;
  isBusy: boolean;
  /** The disk usage, or `UNMEASURED`. */
  bytes: number;
}

const UNMEASURED = -1;
/** The time between the interrupt and the kill, in which Bazel can cancel its command and keep its server running. */
const KILL_GRACE_MS = 5 * SECOND;

/**
 * Provides workspaces for CI runs that are plain directories, kept between runs along with their Bazel servers. Runs
 * execute as the runner's own user, with no isolation. Concurrent runs with the same key get separate directories.
 */
export class RecycledWorkspaces implements WorkspaceProvider {
  readonly description: string;
  readonly properties = [];
  readonly #options: RecycledOptions;
  /** The loopback address at which runs reach the server, through the relay. */
  readonly #server: string;
  /** All workspaces share these, as they share a user, who can read each one's files. */
  readonly #tickets = new Tickets();
  readonly #relayListener: Disposable;
  /** The workspaces, least recently used first. */
  readonly #entries = new Set<WorkspaceEntry>();
  /** Measuring is slow, so the releases that come meanwhile share the next eviction. */
  readonly #evictInTurn = coalesce(() => this.#evict());

  static async open(options: RecycledOptions): Promise<RecycledWorkspaces> {
    const { directory } = options;
    await mkdir(directory, { recursive: true });
    const existing = await Promise.all(
      (await readdir(directory)).map(async (name) => ({ name, ...(await stat(join(directory, name))) })),
    );
    const listener = createServer().listen(0, '127.0.0.1');
    await once(listener, 'listening');
    const workspaces = new RecycledWorkspaces(options, listener);
    for (const { name } of existing.sort((a, b) => a.mtimeMs - b.mtimeMs))
      workspaces.#entries.add({ name, isBusy: false, bytes: UNMEASURED });
    return workspaces;
  }

  private constructor(options: RecycledOptions, listener: Server) {
    this.description = `recycled workspaces, because ${options.reason}`;
    this.#options = options;
    this.#server = `127.0.0.1:${(listener.address() as AddressInfo).port}`;
    this.#relayListener = options.relay.serve(listener, this.#tickets);
  }

  /** With `cold`, no earlier workspace is reused. `mirror` is the path of the runner's git mirror of the repository. */
  async open({ assignment: { key }, mirror, cold, printLine }: WorkspaceRequest): Promise<RunWorkspace> {
    const warm = cold ? undefined : [...this.#entries].findLast(({ name, isBusy }) => !isBusy && name.startsWith(key));
    const entry = warm ?? { name: `${key}-${randomUUID().slice(0, 8)}`, isBusy: false, bytes: 0 };
    const home = this.#getPath(entry);
    mkdirSync(join(home, 'tmp'), { recursive: true });
    entry.isBusy = true;
    // Adding the entry again moves it to the most recently used end.
    this.#entries.delete(entry);
    this.#entries.add(entry);
    printLine(warm ? 'reusing a warm workspace' : 'starting cold, in a new workspace');
    const baseEnv = {
      PATH: process.env.PATH ?? '/usr/bin:/bin',
      HOME: home,
      USER: getUserName(),
      TMPDIR: join(home, 'tmp'),
    };
    return {
      home,
      mirror,
      server: this.#server,
      tickets: this.#tickets,
      isWarm: warm !== undefined,
      failure: undefined,
      exec: (command) =>
        superviseProcess(
          ['bash', ...toBashArguments(command)],
          // The variable tags the processes, so that `killOwnedProcesses` can find them later.
          { env: { ...baseEnv, ...command.env, [OWNER_DIR_VARIABLE]: home }, graceMs: KILL_GRACE_MS },
          command,
        ),
      release: async (ending) => {
        if (ending === 'broken') return this.#remove(entry);
        entry.isBusy = false;
        entry.bytes = UNMEASURED;
        // The modification time preserves the LRU order across restarts.
        await utimes(home, new Date(), new Date());
        await this.#evictInTurn();
      },
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#relayListener[Symbol.dispose]();
    await killOwnedProcesses(this.#options.directory);
  }

  /** Removes idle workspaces, least recently used first, until the count and the total size are within their limits. */
  async #evict(): Promise<void> {
    const { maxCount, maxBytes, directory } = this.#options;
    for (const entry of [...this.#entries].filter(({ bytes }) => bytes === UNMEASURED)) {
      // du exits with 1 if it cannot read a directory, but still prints a total. The final `:` makes the shell succeed.
      const usage = await runProgram(['sh', '-c', 'du -sk "$0"; :', this.#getPath(entry)], {
        ownerDir: directory,
        timeoutMs: 10 * MINUTE,
      });
      entry.bytes = (Number.parseInt(usage, 10) || 0) * KiB;
    }
    for (const entry of this.#entries) {
      const total = [...this.#entries].reduce((sum, { bytes }) => sum + bytes, 0);
      if (this.#entries.size <= maxCount && total <= maxBytes) return;
      if (!entry.isBusy) await this.#remove(entry);
    }
  }

  async #remove(entry: WorkspaceEntry): Promise<void> {
    this.#entries.delete(entry);
    await killOwnedProcesses(this.#getPath(entry));
    await removeTree(this.#getPath(entry));
  }

  #getPath({ name }: WorkspaceEntry): string {
    return join(this.#options.directory, name);
  }
}

/** Returns the current user's name. `userInfo()` throws if the user has no passwd entry. */
function getUserName(): string {
  const name = tryOrError(() => userInfo().username);
  return name instanceof KilnError ? 'kiln' : name;
}
