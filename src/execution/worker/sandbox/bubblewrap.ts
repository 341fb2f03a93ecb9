import { addAbortListener } from 'node:events';
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code, hasCode, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { MARK } from '../programs.ts';
import { imageView } from './image-view.ts';
import { cannotStart, exitCodeOf, kill, spawnFor, statusOf, untilNoneLeft } from './processes.ts';
import type { Launch, Sandbox } from './sandbox.ts';
import { networkView, SystemView, type SystemViewOptions } from './system-view.ts';

/** The same for every action on every worker, so that a path which leaks into an output does not vary. */
const ROOT = '/kiln/root';
const SCRIPT = '/kiln/command';

/** Bubblewrap takes 9000 words in all, its own options and three for each variable among them. */
const MAX_WORDS = 8900;
const OPTIONS_FD = '3';
const STATUS_FD = '4';

const CONFINEMENT = [
  ['--unshare-all', '--die-with-parent'],
  // Or an action's `kill 0` would reach bubblewrap itself.
  ['--new-session'],
  // Run as root, bubblewrap would otherwise leave the action enough to undo its mounts.
  ['--cap-drop', 'ALL'],
  ['--unsetenv', MARK],
  ['--hostname', 'localhost'],
  ['--proc', '/proc'],
  ['--dev', '/dev'],
].flat();

/** Runs each command in namespaces of its own: no network, a read-only system, and only its own files. */
export class BubblewrapSandbox implements Sandbox {
  readonly description = 'actions run in a bubblewrap sandbox';
  readonly takesImages = true;
  readonly #program: string;
  readonly #view: SystemView;

  constructor(program: string, view: SystemViewOptions) {
    this.#program = program;
    this.#view = new SystemView(view);
  }

  async run(launch: Launch): Promise<number> {
    try {
      return await this.#runOnce(launch);
    } catch (error) {
      // Something that was to be masked may be gone, as after an upgrade of the system.
      if (!hasCode(error, Code.UNAVAILABLE) || !this.#view.refresh()) throw error;
      truncateSync(launch.stderr);
      return this.#runOnce(launch);
    }
  }

  async #runOnce(launch: Launch): Promise<number> {
    const { options, words } = this.invocation(launch);
    // The options go in a file because the action's variables are among them, and any user can read a command line.
    const optionsPath = join(launch.scratch, 'options');
    const statusPath = join(launch.scratch, 'status');
    writeFileSync(optionsPath, options.map((option) => `${option}\0`).join(''));
    using optionsFile = openDescriptor(optionsPath, 'r');
    using statusFile = openDescriptor(statusPath, 'w');
    const argv = [this.#program, '--args', OPTIONS_FD, '--json-status-fd', STATUS_FD, '--', ...words] as const;
    const child = spawnFor(launch, argv, {
      env: { [MARK]: launch.scratch },
      cwd: '/',
      more: [optionsFile.fd, statusFile.fd],
    });
    using _abort = addAbortListener(launch.signal, () => kill(child.pid && -child.pid));
    const exitCode = await exitCodeOf(child);

    // The sandbox's first process dies with bubblewrap, and the kernel ends all the others before it is gone.
    const status = readFileSync(statusPath, 'utf8');
    const first = Number(/"child-pid": *(\d+)/.exec(status)?.[1]);
    const firstLives = (): boolean => [first, child.pid].includes(statusOf(first)?.group ?? 0);
    // While it sets up, it is not yet tied to bubblewrap's life; at first it is in bubblewrap's group, and unnamed.
    kill(child.pid && -child.pid);
    if (child.signalCode && firstLives()) kill(first);
    await untilNoneLeft(firstLives);
    if (status.includes('"exit-code"') || child.signalCode) return exitCode;
    throw startFailure(launch);
  }

  /** Bubblewrap's options, and the words that follow them. It makes what they refer to in the scratch folder. */
  invocation({ command, root, scratch, network, image }: Launch): { options: string[]; words: readonly string[] } {
    const tmp = join(scratch, 'tmp');
    mkdirSync(tmp, { recursive: true });
    const options = [
      ...CONFINEMENT,
      // On disk, since a memory-backed /tmp would count against the machine's memory unseen.
      ...['--bind', tmp, '/tmp'],
      ...(image ? imageView(image, { tmp, network }) : [...this.#view.options(), ...(network ? networkView() : [])]),
      ...['--bind', root, ROOT, '--chdir', join(ROOT, ...command.workingDirectory)],
      ...[...command.environment].flatMap((variable) => ['--setenv', ...variable]),
    ];
    if (options.length > MAX_WORDS) throw invalidArgument('command.environment_variables', 'there are too many');
    const direct = options.length + command.arguments.length <= MAX_WORDS;
    if (!direct) {
      writeFileSync(join(scratch, 'command'), `exec ${command.arguments.map(shellQuote).join(' ')}`);
      options.push('--ro-bind', join(scratch, 'command'), SCRIPT);
    }
    return { options: [...options, '--remount-ro', '/'], words: direct ? command.arguments : ['/bin/sh', SCRIPT] };
  }
}

function shellQuote(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}

/** The command never ran, so all that stderr holds is bubblewrap's complaint. */
function startFailure({ command, stderr, image }: Launch): KilnError {
  const complaint = readFileSync(stderr, 'utf8').trim() || 'bubblewrap failed with no word, as it does on a full disk';
  if (!complaint.startsWith('bwrap: execvp ')) return new KilnError(Code.UNAVAILABLE, complaint);
  const [program] = command.arguments;
  const why = complaint.slice(complaint.lastIndexOf(': ') + 2);
  const hint = image ? 'in the container-image' : "a tool outside the system's folders needs --sandbox-mount";
  return cannotStart(program, why.startsWith('No such file') ? `${why} (${hint})` : why);
}
