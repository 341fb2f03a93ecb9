import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { runProgram } from '../../../execution/worker/programs.ts';
import { removeTree } from '../../../execution/worker/remove-tree.ts';
import { awaitAll } from '../../../lib/async/batches.ts';
import { Teardown } from '../../../lib/async/teardown.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MINUTE } from '../../../lib/units.ts';
import type { SnapshotChunkStore } from '../../snapshots/chunk-store.ts';
import { ChunkedDisk } from '../../snapshots/chunked-disk.ts';
import type { ChunkedFile } from '../../snapshots/chunks.ts';
import { serveNbd } from '../../snapshots/nbd.ts';
import { startHelperProcess, waitForHelper } from '../machines/helper-processes.ts';
import { MKFS_FLAGS } from '../machines/layout.ts';
import type { ServerRelay } from '../relay.ts';
import { Tickets } from '../tickets.ts';
import { type ShellCommand, toBashArguments } from '../workspace.ts';
import { removeContainer } from './cleanup.ts';
import { mountHostViews } from './host-views.ts';
import { openContainerNetwork } from './network.ts';
import { type ContainerConfig, createContainerSpec, createProcessSpec } from './oci-spec.ts';
import { execInContainer } from './runc-exec.ts';

/**
 * Settings for CRIU (Checkpoint/Restore In Userspace), with which runc saves and restores a container's processes. It
 * closes TCP connections, since Bazel keeps idle ones open and reconnects by itself. It saves file locks, since the JVM
 * holds one. `ghost-limit` is the largest deleted but still open file that it saves.
 */
const CRIU_SETTINGS = 'tcp-close\nfile-locks\nghost-limit 256M\n';

/**
 * A runc container for a CI run, with its own disk and network. All of its state is in one bundle directory, which
 * disposal removes. Call `attach`, and then `start` or `restore`.
 *
 * This process serves the disk as a Network Block Device (NBD), so it must never access the mounted files itself: it
 * would deadlock waiting for its own reply. Child processes do that instead.
 */
export class RunContainer implements AsyncDisposable {
  readonly disk: ChunkedDisk;
  /** The directory of CRIU's image files, which `checkpoint` writes and `restore` reads. */
  readonly checkpointDir: string;
  readonly tickets = new Tickets();
  readonly #id = randomUUID();
  readonly #bundleDir: string;
  readonly #config: ContainerConfig;
  readonly #teardown = new Teardown();

  constructor(containersDir: string, config: ContainerConfig, store: SnapshotChunkStore, disk: ChunkedFile) {
    this.#bundleDir = join(containersDir, this.#id);
    this.#config = config;
    this.checkpointDir = this.#path('memory');
    // A run can give its files any owner and mode, so the host's other users must not be able to reach them.
    mkdirSync(this.#bundleDir, { recursive: true, mode: 0o700 });
    for (const name of ['memory', 'fuse', 'disk', 'rootfs']) mkdirSync(this.#path(name));
    // The disk fetches its saved chunks from `store` on demand, and keeps them and its writes in the file `changes`.
    this.disk = this.#teardown.use(new ChunkedDisk(store, disk, this.#path('changes')));
    this.#teardown.defer(() => removeContainer(this.#bundleDir));
    writeFileSync(this.#path('criu.conf'), CRIU_SETTINGS);
    writeFileSync(this.#path('config.json'), JSON.stringify(createContainerSpec(config, this.#bundleDir, this.#id)));
  }

  /**
   * Sets up the network and the mounts. With `isBlank`, the disk is formatted first. `relay` is the proxy
   * through which the container reaches the Kiln server.
   */
  async attach({ isBlank, relay }: { isBlank: boolean; relay: ServerRelay }): Promise<void> {
    const networkReady = openContainerNetwork(
      this.#bundleDir,
      this.#config.settings.hasNetwork,
      relay,
      this.tickets,
    ).then((network) => this.#teardown.use(network));
    const viewsReady = mountHostViews(this.#bundleDir, this.#config.root.hostMounts);
    await awaitAll([networkReady, viewsReady, this.#mountDisk(isBlank)]);
  }

  start(): Promise<void> {
    return this.#runc(['run', '--detach', '--bundle', this.#bundleDir], MINUTE);
  }

  /** Restores the processes from `checkpointDir`, and then deletes that directory. */
  async restore(): Promise<void> {
    await this.#runc(['restore', '--detach', '--bundle', this.#bundleDir, ...this.#criuPaths()], 5 * MINUTE);
    // Freeing the files' pages takes a while, and the run need not wait for it.
    const removal = removeTree(this.checkpointDir).catch(() => {});
    this.#teardown.defer(() => removal);
  }

  /** Saves the container's processes to `checkpointDir`, which stops them. */
  checkpoint(timeoutMs: number): Promise<void> {
    return this.#runc(['checkpoint', ...this.#criuPaths()], timeoutMs);
  }

  /** Freezes the container's control group. */
  pause(): Promise<void> {
    return this.#runc(['pause'], MINUTE);
  }

  unpause(): Promise<void> {
    return this.#runc(['resume'], MINUTE);
  }

  /** Returns the bytes of memory that the kernel cannot simply drop, which leaves out the page cache. */
  async measureMemory(): Promise<number> {
    const stats = await this.#run('runc', '--root', this.#path('runc'), 'events', '--stats', this.#id);
    // Anonymous memory is `anon` under cgroup v2, and `rss` under v1.
    const { anon, rss = 0, shmem = 0 } = JSON.parse(stats).data.memory.raw ?? {};
    return (anon ?? rss) + shmem;
  }

  /** Saves the processes to a new directory, which disposal removes. A paused container stays paused. */
  async dumpProcesses(timeoutMs: number): Promise<AsyncDisposable & { readonly path: string }> {
    const path = this.#path(`dump-${randomUUID()}`);
    const paths = ['--image-path', path, '--work-path', this.#path('criu')];
    await this.#runc(['checkpoint', '--leave-running', ...paths], timeoutMs);
    return { path, [Symbol.asyncDispose]: () => removeTree(path) };
  }

  /** Flushes the file system of a paused container, so that `disk` holds every write. */
  async flushDisk(): Promise<void> {
    // The second command syncs nbdfuse's file, which passes the last writes on to this process.
    await this.#run('sh', '-c', 'sync --file-system "$0" && sync "$1"', this.#path('disk'), this.#path('fuse/disk'));
  }

  /** Runs a command and returns its exit code. If the disk fails, the command is killed and later output is dropped. */
  exec(command: ShellCommand): Promise<number> {
    const processSpec = createProcessSpec(this.#config, ['bash', ...toBashArguments(command)], command.env);
    const { failed } = this.disk;
    return execInContainer({ bundleDir: this.#bundleDir, id: this.#id }, processSpec, {
      stdin: command.stdin,
      signal: AbortSignal.any([command.signal, failed]),
      onOutput: (stream, data) => (failed.aborted ? undefined : command.onOutput(stream, data)),
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#teardown[Symbol.asyncDispose]();
  }

  /**
   * Mounts the disk and the root file system. This process serves the disk over NBD, nbdfuse exposes it as a file, and
   * that file is loop-mounted as ext4. The root is an overlay whose writable layer is on the disk.
   */
  async #mountDisk(isBlank: boolean): Promise<void> {
    const file = this.#path('fuse/disk');
    const disk = this.#path('disk');
    const pidFile = this.#path('fuse.pid');
    const fuse = startHelperProcess(
      this.#bundleDir,
      ['nbdfuse', '--connections=1', `--pidfile=${pidFile}`, file, '--fd', '3'],
      'pipe',
    );
    // The listener keeps a socket error from crashing the process. `serveNbd` reports the error.
    const socket = (fuse.stdio[3] as Duplex).on('error', () => {});
    serveNbd(socket, this.disk).catch((error) => this.disk.fail(error));
    // nbdfuse writes its pid file once it is ready to serve.
    const waitForPidFile = async (): Promise<void> => {
      while (!existsSync(pidFile) && !socket.destroyed) await setTimeout(5);
    };
    await waitForHelper(fuse, waitForPidFile());
    if (isBlank) await this.#run('mkfs.ext4', ...MKFS_FLAGS, file);
    // `noinit_itable` stops the kernel from zeroing unused inode tables in the background, which would write to the
    // disk.
    await this.#run('mount', '-t', 'ext4', '-o', 'loop,noatime,noinit_itable,nodev,nosuid', file, disk);
    // `upper` and `work` are the overlay's. `workspace` and `tmp` become the container's home and /tmp.
    if (isBlank) await this.#run('sh', '-c', 'cd "$0" && mkdir -m 755 upper work workspace && mkdir -m 1777 tmp', disk);
    const escapeOption = (path: string): string => path.replace(/[\\,:]/g, '\\$&');
    const overlayOptions = [
      `lowerdir=${escapeOption(this.#config.root.path)}`,
      `upperdir=${escapeOption(disk)}/upper`,
      `workdir=${escapeOption(disk)}/work`,
      // With its inode index on, overlayfs refuses an upper directory that was used with another copy of the lower one.
      'index=off',
    ].join(',');
    await this.#run('mount', '-t', 'overlay', '-o', overlayOptions, 'overlay', this.#path('rootfs'));
  }

  /**
   * Runs runc without pipes, and reads the cause of a failure from the log files. The container's init process inherits
   * runc's stdio, and CRIU could not checkpoint a pipe to this process.
   */
  async #runc(args: string[], timeoutMs: number): Promise<void> {
    const log = this.#path('runc.log');
    const state = this.#path('runc');
    await runProgram(['runc', '--root', state, '--log', log, ...args, this.#id], {
      ownerDir: this.#bundleDir,
      timeoutMs,
      silent: true,
    }).catch((error) => {
      const logs = [this.#path('criu/dump.log'), this.#path('criu/restore.log'), log].map((path) =>
        tryOrError(() => readFileSync(path, 'utf8')),
      );
      // The regular expression takes the text of each error line, in CRIU's format or in runc's.
      const causes = logs
        .filter((text) => typeof text === 'string')
        .map((text) => text.match(/(?<=Error \(\S{1,80}\): |level=error msg=).*/g));
      throw new Error(`runc ${args[0]} failed: ${causes.find(Boolean)?.slice(-4).join('; ') ?? error.message}`);
    });
  }

  #criuPaths(): string[] {
    return ['--image-path', this.checkpointDir, '--work-path', this.#path('criu')];
  }

  #run(...argv: [string, ...string[]]): Promise<string> {
    return runProgram(argv, { ownerDir: this.#bundleDir, timeoutMs: 10 * MINUTE });
  }

  #path(name: string): string {
    return join(this.#bundleDir, name);
  }
}
