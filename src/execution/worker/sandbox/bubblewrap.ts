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

/** The same for every action on every worker, so that a path which leaks into an output does not vary. */
const SANDBOX_ROOT = '/kiln/root';
const SANDBOX_SCRIPT = '/kiln/command';

/** Bubblewrap takes 9000 words in all, its own options and three for each variable among them. */
const MAX_ARGUMENTS = 8900;
const OPTIONS_FD = '3';
const STATUS_FD = '4';

const ISOLATION_OPTIONS = [
  ['--unshare-all', '--die-with-parent'],
  // Or an action's `kill 0` would reach bubblewrap itself.
  ['--new-session'],
  // Run as root, bubblewrap would otherwise leave the action enough to undo its mounts.
  ['--cap-drop', 'ALL'],
  ['--unsetenv', OWNER_DIR_VARIABLE],
  ['--hostname', 'localhost'],
  ['--proc', '/proc'],
  ['--dev', '/dev'],
].flat();

/** Runs each command in namespaces of its own: no network, a read-only system, and only its own files. */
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
      // Something that was to be masked may be gone, as after an upgrade of the system.
      if (!hasCode(error, Code.UNAVAILABLE) || !this.#hostMounts.refresh()) throw error;
      truncateSync(launch.stderr);
      return this.#runOnce(launch);
    }
  }

  async #runOnce(launch: SandboxLaunch): Promise<number> {
    const { options, words } = this.prepareInvocation(launch);
    // The options go in a file because the action's variables are among them, and any user can read a command line.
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
    using _abort = addAbortListener(launch.signal, () => forceKill(child.pid && -child.pid));
    const exitCode = await waitForExitCode(child);

    // The sandbox's first process dies with bubblewrap, and the kernel ends all the others before it is gone.
    const status = readFileSync(statusPath, 'utf8');
    const initPid = Number(/"child-pid": *(\d+)/.exec(status)?.[1]);
    const isInitAlive = (): boolean => [initPid, child.pid].includes(readProcessStatus(initPid)?.group ?? 0);
    // While it sets up, it is not yet tied to bubblewrap's life; at first it is in bubblewrap's group, and unnamed.
    forceKill(child.pid && -child.pid);
    if (child.signalCode && isInitAlive()) forceKill(initPid);
    await waitForProcessesToExit(isInitAlive);
    if (status.includes('"exit-code"') || child.signalCode) return exitCode;
    throw readStartError(launch);
  }

  /** Bubblewrap's options, and the words that follow them. It makes what they refer to in the scratch folder. */
  prepareInvocation({ command, root, scratch, network, image }: SandboxLaunch): {
    options: string[];
    words: readonly string[];
  } {
    const tmp = join(scratch, 'tmp');
    mkdirSync(tmp, { recursive: true });
    const options = [
      ...ISOLATION_OPTIONS,
      // On disk, since a memory-backed /tmp would count against the machine's memory unseen.
      ...['--bind', tmp, '/tmp'],
      ...(image
        ? getImageMounts(image, { tmp, network })
        : [...this.#hostMounts.getOptions(), ...(network ? getNetworkOptions() : [])]),
      ...['--bind', root, SANDBOX_ROOT, '--chdir', join(SANDBOX_ROOT, ...command.workingDirectory)],
      ...[...command.environment].flatMap((variable) => ['--setenv', ...variable]),
    ];
    if (options.length > MAX_ARGUMENTS) throw invalidArgument('command.environment_variables', 'there are too many');
    const fitsCommandLine = options.length + command.arguments.length <= MAX_ARGUMENTS;
    if (!fitsCommandLine) {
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

/** The command never ran, so all that stderr holds is bubblewrap's complaint. */
function readStartError({ command, stderr, image }: SandboxLaunch): KilnError {
  const message = readFileSync(stderr, 'utf8').trim() || 'bubblewrap failed with no word, as it does on a full disk';
  if (!message.startsWith('bwrap: execvp ')) return new KilnError(Code.UNAVAILABLE, message);
  const [program] = command.arguments;
  const reason = message.slice(message.lastIndexOf(': ') + 2);
  const hint = image ? 'in the container-image' : "a tool outside the system's folders needs --sandbox-mount";
  return cannotStartError(program, reason.startsWith('No such file') ? `${reason} (${hint})` : reason);
}
