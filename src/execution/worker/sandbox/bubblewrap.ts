import { addAbortListener } from 'node:events';
import { chmodSync, mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { buildSeccompFilter } from '../../../lib/linux/seccomp.ts';
import { DEFAULT_ROOT_PATH } from '../../../protocol/sandbox-settings.ts';
import { OWNER_DIR_VARIABLE } from '../programs.ts';
import { getResolverMounts, type HostMountOptions, HostMounts } from './host-mounts.ts';
import { getImageMounts } from './image-mounts.ts';
import { buildLauncher, parseLauncherReport } from './launcher.ts';
import { wrapInOverlay } from './overlay.ts';
import {
  findFirstChildOfInit,
  findLiveProcess,
  forceKill,
  spawnCommand,
  terminateGroup,
  waitForExitCode,
  waitForProcessesToExit,
} from './processes.ts';
import type { Sandbox, SandboxLaunch } from './sandbox.ts';
import { assertRunsAsWorker, explainStartError } from './start-errors.ts';
import { getSystemRootMounts } from './system-root-mounts.ts';

export interface BubblewrapOptions extends HostMountOptions {
  /** The system calls to leave out of the seccomp filter's deny list. */
  readonly allowedSyscalls?: readonly string[];
  /** Set if the machine has no user namespaces. Root can make a sandbox without one, but cannot change user in it. */
  readonly keepsUser?: boolean;
  /** Set if bubblewrap is older than 0.5, and so has no `--chmod`. */
  readonly lacksChmod?: boolean;
}

/**
 * By default, commands run as `nobody`, who is in nearly every /etc/passwd. The kernel also shows that id for any user
 * from outside the sandbox, so every file appears to have the same owner, whichever user the worker is.
 */
const NOBODY = 65534;

/** The descriptors that bubblewrap is started with: `extraDescriptors` below. It passes the last two to the launcher. */
const STATUS_FD = 3;
const SECCOMP_FD = 4;
const REPORT_FD = 5;
const LAUNCHER_FD = 6;

const MAX_LABEL_LENGTH = 200;

const ISOLATION_OPTIONS = [
  ['--unshare-all', '--die-with-parent'],
  // Without a new session, a signal to the init process's group would reach bubblewrap itself.
  ['--new-session'],
  // When the worker runs as root, the action would otherwise keep the capabilities needed to undo its mounts.
  ['--cap-drop', 'ALL'],
  ['--hostname', 'localhost'],
].flat();
const KERNEL_MOUNTS = [
  ['--proc', '/proc'],
  // The kernel lets any process of root's change the machine's sysctls, whatever its namespaces and capabilities.
  process.geteuid?.() === 0 ? ['--ro-bind', '/proc/sys', '/proc/sys'] : [],
  ['--dev', '/dev'],
].flat();

/**
 * Runs each command in its own Linux namespaces, with a read-only system, only its own files, a seccomp filter, and no
 * network by default. It works with bubblewrap 0.4 and later.
 */
export class BubblewrapSandbox implements Sandbox {
  readonly description: string;
  readonly isolates = true;
  readonly supportsImages = true;
  readonly supportsUsers: boolean;
  readonly supportsLayers = true;
  readonly #program: string;
  readonly #hostMounts: HostMounts;
  readonly #seccompFilter: Buffer;
  readonly #kernelMounts: readonly string[];

  constructor(program: string, options: BubblewrapOptions) {
    this.#program = program;
    this.#hostMounts = new HostMounts(options);
    this.#seccompFilter = buildSeccompFilter(options.allowedSyscalls);
    this.#kernelMounts = [...KERNEL_MOUNTS, ...(options.lacksChmod ? [] : ['--chmod', '1777', '/dev/shm'])];
    this.supportsUsers = !options.keepsUser;
    const user = options.keepsUser ? ", as the worker's user since the machine has no user namespaces" : '';
    this.description = `actions run in a bubblewrap sandbox${user}`;
  }

  async run(launch: SandboxLaunch): Promise<number> {
    try {
      return await this.#runOnce(launch);
    } catch (error) {
      // Private host files are masked by mounting over them, and bubblewrap fails if one has disappeared, as after a
      // system upgrade. Retry if the list of mounts was stale.
      if (!hasCode(error, Code.UNAVAILABLE) || !this.#hostMounts.refresh()) throw error;
      truncateSync(launch.stderr);
      return this.#runOnce(launch);
    }
  }

  async #runOnce(launch: SandboxLaunch): Promise<number> {
    const statusPath = join(launch.scratch, 'status');
    const reportPath = join(launch.scratch, 'report');
    using statusFile = openDescriptor(statusPath, 'w');
    using seccompFile = writeAndOpen(join(launch.scratch, 'seccomp'), this.#seccompFilter);
    using reportFile = openDescriptor(reportPath, 'w');
    using launcherFile = writeAndOpen(join(launch.scratch, 'launcher'), buildLauncher(launch.command, REPORT_FD));
    const argv = [
      this.#program,
      ...['--json-status-fd', String(STATUS_FD), '--seccomp', String(SECCOMP_FD)],
      ...this.prepareOptions(launch),
      // Running the launcher through its descriptor saves a mount, and leaves no file of Kiln's in the sandbox.
      `/proc/self/fd/${LAUNCHER_FD}`,
      // The launcher ignores its arguments. This one tells a reader of `ps` which command the sandbox is for.
      launch.command.arguments.join(' ').slice(0, MAX_LABEL_LENGTH),
    ] as const;
    const child = spawnCommand(launch, wrapInOverlay(launch, argv), {
      // This variable tags bubblewrap's process, so that it can be killed if the worker crashes.
      env: { [OWNER_DIR_VARIABLE]: launch.scratch },
      cwd: '/',
      extraDescriptors: [statusFile.fd, seccompFile.fd, reportFile.fd, launcherFile.fd],
    });
    const killProcessGroup = (): void => forceKill(child.pid && -child.pid);
    using _abort = addAbortListener(launch.signal, killProcessGroup);
    const terminate = async (): Promise<void> => {
      const commandPid = findFirstChildOfInit(parseInitPid(readFileSync(statusPath, 'utf8')));
      // A command that has not started yet has nothing to finish.
      if (!commandPid) return killProcessGroup();
      // Bubblewrap ends the sandbox when the main process exits, which a shell does at once on SIGTERM. Pausing
      // bubblewrap gives the shell's children their grace period too.
      child.kill('SIGSTOP');
      await terminateGroup(commandPid, launch.signal);
      child.kill('SIGCONT');
    };
    using _terminate =
      launch.terminate && addAbortListener(launch.terminate, () => terminate().catch(killProcessGroup));
    const exitCode = await waitForExitCode(child);

    // The sandbox's init process dies with bubblewrap, and the kernel kills the rest of the PID namespace before init
    // exits. Waiting for init is therefore enough. Init's process group is its own or bubblewrap's, so a process in any
    // other group has merely reused its pid.
    const status = readFileSync(statusPath, 'utf8');
    const initPid = parseInitPid(status);
    // `group` is the process group's id. The fallback of 0 matches neither pid, for a process that no longer exists.
    const isInitAlive = (): boolean => [initPid, child.pid].includes(findLiveProcess(initPid)?.group ?? 0);
    // During setup, init does not yet die with bubblewrap, so kill it explicitly. At the very start its pid has not
    // been reported either, but it is then still in bubblewrap's process group.
    killProcessGroup();
    if (child.signalCode && isInitAlive()) forceKill(initPid);
    await waitForProcessesToExit(isInitAlive);
    if (child.signalCode) return exitCode;
    // Bubblewrap reports an exit code only if the launcher was started.
    if (!status.includes('"exit-code"')) throw readSetupError(launch);
    const errno = parseLauncherReport(launch.command, readFileSync(reportPath));
    if (errno) throw createStartError(launch, errno);
    return exitCode;
  }

  /** Returns the bubblewrap options for a command's namespaces and mounts, and creates the directories that they name. */
  prepareOptions(launch: SandboxLaunch): string[] {
    const { command, root, rootPath = DEFAULT_ROOT_PATH, scratch, network } = launch;
    const tmp = join(scratch, 'tmp');
    if (mkdirSync(tmp, { recursive: true })) chmodSync(tmp, 0o1777);
    // /tmp is on disk, because a tmpfs would use memory that nothing accounts for.
    const ownMounts = [...this.#kernelMounts, '--bind', tmp, '/tmp'];
    const mounts =
      rootPath === '/'
        ? [...getSystemRootMounts(launch), ...ownMounts]
        : [...ownMounts, ...this.#getSystemMounts(launch, tmp), '--bind', root, rootPath, '--remount-ro', '/'];
    return [
      ...ISOLATION_OPTIONS,
      ...(network ? ['--share-net'] : []),
      ...this.#getUserOptions(launch),
      ...mounts,
      ...['--chdir', join(rootPath, ...command.workingDirectory)],
    ];
  }

  /** Returns the mounts of the read-only system around the input root, which is an image's or the host's. */
  #getSystemMounts({ image, rootPath = DEFAULT_ROOT_PATH, network }: SandboxLaunch, tmp: string): string[] {
    if (image) return getImageMounts(image, { tmp, rootPath });
    this.#hostMounts.assertCanMount(rootPath);
    return [...this.#hostMounts.getOptions(), ...(network ? getResolverMounts() : [])];
  }

  #getUserOptions(launch: SandboxLaunch): string[] {
    const { uid = NOBODY, gid = NOBODY } = launch;
    if (this.supportsUsers) return ['--uid', String(uid), '--gid', String(gid)];
    assertRunsAsWorker(launch, this.description);
    return [];
  }
}

function writeAndOpen(path: string, contents: Buffer): ReturnType<typeof openDescriptor> {
  writeFileSync(path, contents, { mode: 0o700 });
  return openDescriptor(path, 'r');
}

/** Returns the pid of the sandbox's init process, or NaN if bubblewrap has not reported it yet. */
function parseInitPid(status: string): number {
  return Number(/"child-pid": *(\d+)/.exec(status)?.[1]);
}

/** Explains why there is no sandbox. The command never ran, so its stderr file holds only bubblewrap's own error. */
function readSetupError({ stderr }: SandboxLaunch): KilnError {
  const message = readFileSync(stderr, 'utf8').trim() || 'bubblewrap failed without a message; the disk may be full';
  return new KilnError(Code.UNAVAILABLE, message);
}

function createStartError({ command, image, rootPath }: SandboxLaunch, errno: string): KilnError {
  const hostHint = 'a tool outside the system directories needs --sandbox-mount';
  const ownSystem = rootPath === '/' ? 'input root, which is the whole file system' : image && 'container-image';
  const hint = ownSystem ? `in the ${ownSystem}` : hostHint;
  return (
    explainStartError(command.arguments[0], errno, hint) ??
    new KilnError(Code.UNAVAILABLE, `the worker could not start the command: ${errno}`)
  );
}
