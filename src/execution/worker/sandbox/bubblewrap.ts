import { addAbortListener } from 'node:events';
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code, hasCode, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { OWNER_DIR_VARIABLE } from '../programs.ts';
import { getNetworkOptions, type HostMountOptions, HostMounts } from './host-mounts.ts';
import { getImageMounts } from './image-mounts.ts';
import {
  cannotStartError,
  forceKill,
  readProcessStatus,
  spawnCommand,
  waitForExitCode,
  waitForProcessesToExit,
} from './processes.ts';
import type { Sandbox, SandboxLaunch } from './sandbox.ts';

/** The input root has the same path for every action and worker, so an absolute path in an output is reproducible. */
const SANDBOX_ROOT = '/kiln/root';
const SANDBOX_SCRIPT = '/kiln/command';

/**
 * Bubblewrap accepts 9000 arguments in total, including its own options, of which each environment variable takes
 * three. This limit leaves room for the few that are added after it has been checked.
 */
const MAX_ARGUMENTS = 8900;
/** The descriptors on which bubblewrap reads its options and writes its status: `extraDescriptors` below. */
const OPTIONS_FD = '3';
const STATUS_FD = '4';

const ISOLATION_OPTIONS = [
  ['--unshare-all', '--die-with-parent'],
  // Without a new session, an action's `kill 0` would reach bubblewrap itself.
  ['--new-session'],
  // When the worker runs as root, the action would otherwise keep the capabilities needed to undo its mounts.
  ['--cap-drop', 'ALL'],
  // This variable tags bubblewrap's process, so that it can be killed if the worker crashes. Actions must not see it.
  ['--unsetenv', OWNER_DIR_VARIABLE],
  ['--hostname', 'localhost'],
  ['--proc', '/proc'],
  ['--dev', '/dev'],
].flat();

/**
 * Runs each command in its own Linux namespaces, with a read-only system, only its own files, and no network by
 * default.
 */
export class BubblewrapSandbox implements Sandbox {
  readonly description = 'actions run in a bubblewrap sandbox';
  readonly supportsImages = true;
  readonly #program: string;
  readonly #hostMounts: HostMounts;

  constructor(program: string, mountOptions: HostMountOptions) {
    this.#program = program;
    this.#hostMounts = new HostMounts(mountOptions);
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
    const { options, words } = this.prepareInvocation(launch);
    // The options include the action's environment, and any user can read a command line, so they are passed in a file.
    const optionsPath = join(launch.scratch, 'options');
    const statusPath = join(launch.scratch, 'status');
    writeFileSync(optionsPath, options.map((option) => `${option}\0`).join(''));
    using optionsFile = openDescriptor(optionsPath, 'r');
    using statusFile = openDescriptor(statusPath, 'w');
    const argv = [this.#program, '--args', OPTIONS_FD, '--json-status-fd', STATUS_FD, '--', ...words] as const;
    const child = spawnCommand(launch, argv, {
      env: { [OWNER_DIR_VARIABLE]: launch.scratch },
      cwd: '/',
      extraDescriptors: [optionsFile.fd, statusFile.fd],
    });
    const killProcessGroup = (): void => forceKill(child.pid && -child.pid);
    using _abort = addAbortListener(launch.signal, killProcessGroup);
    const exitCode = await waitForExitCode(child);

    // The sandbox's init process dies with bubblewrap, and the kernel kills the rest of the PID namespace before init
    // exits. Waiting for init is therefore enough. Init's process group is its own or bubblewrap's, so a process in any
    // other group has merely reused its pid.
    const status = readFileSync(statusPath, 'utf8');
    const initPid = Number(/"child-pid": *(\d+)/.exec(status)?.[1]);
    // `group` is the process group's id. The fallback of 0 matches neither pid, for a process that no longer exists.
    const isInitAlive = (): boolean => [initPid, child.pid].includes(readProcessStatus(initPid)?.group ?? 0);
    // During setup, init does not yet die with bubblewrap, so kill it explicitly. At the very start its pid has not
    // been reported either, but it is then still in bubblewrap's process group.
    killProcessGroup();
    if (child.signalCode && isInitAlive()) forceKill(initPid);
    await waitForProcessesToExit(isInitAlive);
    // Bubblewrap reports an exit code only if the command was started.
    if (status.includes('"exit-code"') || child.signalCode) return exitCode;
    throw readStartError(launch);
  }

  /**
   * Returns bubblewrap's options and `words`, the command line that follows them. It also creates the scratch files
   * that they refer to.
   */
  prepareInvocation({ command, root, scratch, network, image }: SandboxLaunch): {
    options: string[];
    words: readonly string[];
  } {
    const tmp = join(scratch, 'tmp');
    mkdirSync(tmp, { recursive: true });
    const systemOptions = image
      ? getImageMounts(image, { tmp, network })
      : [...this.#hostMounts.getOptions(), ...(network ? getNetworkOptions() : [])];
    const options = [
      ...ISOLATION_OPTIONS,
      // /tmp is on disk, because a tmpfs would use memory that nothing accounts for.
      ...['--bind', tmp, '/tmp'],
      ...systemOptions,
      ...['--bind', root, SANDBOX_ROOT, '--chdir', join(SANDBOX_ROOT, ...command.workingDirectory)],
      ...[...command.environment].flatMap((variable) => ['--setenv', ...variable]),
    ];
    if (options.length > MAX_ARGUMENTS) {
      throw invalidArgument(
        'command.environment_variables',
        "there are too many for bubblewrap's fixed limit; set fewer",
      );
    }
    const fitsCommandLine = options.length + command.arguments.length <= MAX_ARGUMENTS;
    if (!fitsCommandLine) {
      // The command has more arguments than bubblewrap accepts, so a shell script passes them instead.
      writeFileSync(join(scratch, 'command'), `exec ${command.arguments.map(shellQuote).join(' ')}`);
      options.push('--ro-bind', join(scratch, 'command'), SANDBOX_SCRIPT);
    }
    return {
      options: [...options, '--remount-ro', '/'],
      words: fitsCommandLine ? command.arguments : ['/bin/sh', SANDBOX_SCRIPT],
    };
  }
}

function shellQuote(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}

/** Explains why a command did not start. It never ran, so its stderr file holds only bubblewrap's own error. */
function readStartError({ command, stderr, image }: SandboxLaunch): KilnError {
  const message = readFileSync(stderr, 'utf8').trim() || 'bubblewrap failed without a message; the disk may be full';
  if (!message.startsWith('bwrap: execvp ')) return new KilnError(Code.UNAVAILABLE, message);
  const [program] = command.arguments;
  const reason = message.slice(message.lastIndexOf(': ') + 2);
  const hint = image ? 'in the container-image' : 'a tool outside the system directories needs --sandbox-mount';
  return cannotStartError(program, reason.startsWith('No such file') ? `${reason} (${hint})` : reason);
}
