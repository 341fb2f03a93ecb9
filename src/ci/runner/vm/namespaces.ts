import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync } from 'node:fs';
import type { Server } from 'node:net';
import { join } from 'node:path';
import type { Duplex, Readable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { OWNER_DIR_VARIABLE, runProgram } from '../../../execution/worker/programs.ts';
import { forceKill, waitForExitCode } from '../../../execution/worker/sandbox/processes.ts';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { MINUTE } from '../../../lib/units.ts';
import type { ChunkedDisk } from '../../snapshots/chunked-disk.ts';
import { serveNbd } from '../../snapshots/nbd.ts';
import { waitForHelper } from '../machines/helper-processes.ts';
import { receiveListeners, SEND_LISTENERS_SCRIPT, SLIRP_FLAGS } from '../machines/network-helpers.ts';
import { GUEST_ADDRESS, GUEST_MTU, GUEST_TAP, RUNNER_ADDRESS, RUNNER_MAC } from './addresses.ts';
import { getVmSearchPath } from './requirements.ts';

type Argv = readonly [string, ...string[]];
type Descriptor = 'pipe' | 'ipc' | number;

/** Where the namespaces' processes see the machine's directory. */
export const MACHINE_DIR = '/kiln/machine';
const SLIRP_TAP = 'outside';

const GUEST_NETWORK_SCRIPT = `ip -batch - <<END
link set lo up
tuntap add ${GUEST_TAP} mode tap user 0
link set ${GUEST_TAP} address ${RUNNER_MAC} mtu ${GUEST_MTU} up
address add ${RUNNER_ADDRESS} peer ${GUEST_ADDRESS} dev ${GUEST_TAP}
END`;

/**
 * The guest's packets are routed to slirp4netns, not bridged. The guest can forge any packet, and the host's kernel then
 * keeps those for 127.0.0.0/8 from reaching slirp4netns, which would connect them to the host's loopback.
 */
const OUTSIDE_NETWORK_SCRIPT = `ip -batch - <<END
tuntap add ${SLIRP_TAP} mode tap user 0
link set ${SLIRP_TAP} mtu ${GUEST_MTU} up
address add 10.0.2.100/24 dev ${SLIRP_TAP}
route add default via 10.0.2.2
END
cd /proc/sys/net/ipv4
echo 1 >conf/${SLIRP_TAP}/proxy_arp
echo 0 >neigh/${SLIRP_TAP}/proxy_delay
echo 1 >ip_forward`;

/**
 * The user, network and mount namespaces of one virtual machine, and the processes in them. The user namespace is why
 * the runner needs no root. Disposal kills the processes, and the kernel then removes their devices and mounts. If the
 * runner is killed, its next start finds the processes by `OWNER_DIR_VARIABLE`.
 */
export class VmNamespaces implements AsyncDisposable {
  readonly #directory: string;
  readonly #children = new Map<ChildProcess, Promise<unknown>>();
  #holderPid = '';

  constructor(directory: string) {
    this.#directory = directory;
  }

  /**
   * Creates the namespaces, with a tap device for the guest. A process that waits on its stdin holds them. The mount
   * namespace has only the machine's directory and what the bubblewrap options `mounts` add. A copy of all of the
   * host's mounts would keep them busy for as long as the machine lives.
   */
  async create(hasExternalNetwork: boolean, mounts: readonly string[]): Promise<void> {
    const script = [GUEST_NETWORK_SCRIPT, hasExternalNetwork ? OUTSIDE_NETWORK_SCRIPT : '', 'exec "$0" "$@"'];
    const ownMounts = ['--bind', this.#directory, MACHINE_DIR, '--bind', '/proc', '/proc', '--dir', '/tmp'];
    const hold = [
      'bwrap',
      ...mounts,
      ...ownMounts,
      '--dev-bind',
      '/dev/fuse',
      '/dev/fuse',
      'sh',
      '-c',
      'echo $$; exec cat',
    ];
    const holder = this.#spawn(['unshare', '--map-root-user', '--net', 'sh', '-ec', script.join('\n'), ...hold], []);
    this.#holderPid = String(await waitForHelper(holder, once(holder.stdout as Readable, 'data'))).trim();
  }

  /** Gives the namespace outbound access, by the same rules as a container's. */
  async startSlirp(): Promise<void> {
    const slirp = this.#spawn(['slirp4netns', ...SLIRP_FLAGS, '--exit-fd=0', this.#holderPid, SLIRP_TAP], ['pipe']);
    await waitForHelper(slirp, once(slirp.stdio[3] as Readable, 'data'));
  }

  /** Listens on ports of `RUNNER_ADDRESS`, and passes each listener to `onListener`. */
  async listen(ports: readonly number[], onListener: (port: number, listener: Server) => void): Promise<void> {
    // Node may be installed anywhere, so it keeps the host's mounts.
    const node = [process.execPath, '-e', SEND_LISTENERS_SCRIPT, RUNNER_ADDRESS, ...ports.map(String)];
    const sender = this.#spawn(this.#enter(node), ['ipc'], 'node');
    await receiveListeners(sender, ports.length, onListener);
  }

  /** Mounts `disk` as a file that only the namespaces' processes see. Disposal of the result ends the mount. */
  async mountAsFile(name: string, disk: ChunkedDisk): Promise<{ path: string } & Disposable> {
    const pidFile = `${name}.pid`;
    const path = join(MACHINE_DIR, `${name}.mount`, name);
    mkdirSync(join(this.#directory, `${name}.mount`));
    const fuse = this.start(
      ['nbdfuse', '--connections=1', `--pidfile=${MACHINE_DIR}/${pidFile}`, path, '--fd', '3'],
      ['pipe'],
    );
    const socket = fuse.stdio[3] as Duplex;
    serveNbd(socket, disk).catch((error) => fuse.killed || disk.fail(error));
    // nbdfuse writes its pid file once it is ready to serve.
    const waitForPidFile = async (): Promise<void> => {
      while (!existsSync(join(this.#directory, pidFile)) && !socket.destroyed) await setTimeout(5);
      // If nbdfuse has failed, its own message says why.
      if (socket.destroyed) await new Promise(() => {});
    };
    await waitForHelper(fuse, waitForPidFile());
    return { path, [Symbol.dispose]: () => fuse.kill('SIGKILL') };
  }

  /** Runs a program in the namespaces to its end. */
  async run(argv: Argv): Promise<void> {
    await runProgram(this.#enter(['--mount', ...argv]), {
      ownerDir: this.#directory,
      env: { PATH: getVmSearchPath() },
    });
  }

  /** Starts a program in the namespaces. `descriptors` become its file descriptors 3 and up. */
  start(argv: Argv, descriptors: readonly Descriptor[]): ChildProcess {
    return this.#spawn(this.#enter(['--mount', ...argv]), descriptors, argv[0]);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    // Each child leads a process group, and QEMU is in bubblewrap's.
    for (const { pid, exitCode, signalCode } of this.#children.keys())
      if (pid && exitCode === null && signalCode === null) forceKill(-pid);
    await settlesWithin(systemClock, MINUTE, Promise.all(this.#children.values()));
    for (const child of this.#children.keys()) for (const stream of child.stdio) stream?.destroy();
  }

  #enter(args: readonly string[]): Argv {
    return ['nsenter', `--target=${this.#holderPid}`, '--user', '--net', '--preserve-credentials', ...args];
  }

  #spawn([program, ...args]: Argv, descriptors: readonly Descriptor[], name = program): ChildProcess {
    const child = spawn(program, args, {
      cwd: '/',
      detached: true,
      stdio: ['pipe', 'pipe', 'pipe', ...descriptors],
      env: { PATH: getVmSearchPath(), [OWNER_DIR_VARIABLE]: this.#directory },
    });
    // A broken pipe is reported as the exit of its process.
    for (const stream of child.stdio) stream?.on('error', () => {});
    this.#children.set(
      child,
      waitForExitCode(child).catch(() => {}),
    );
    // `waitForHelper` names the program by this field.
    return Object.assign(child, { spawnfile: name });
  }
}
