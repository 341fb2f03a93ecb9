import { type ChildProcess, type SpawnOptions, spawn, spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import type { Readable } from 'node:stream';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { openDescriptor } from '../../lib/fs/files.ts';
import { attempt } from '../../lib/outcomes.ts';
import { formatDuration, MINUTE, SECOND } from '../../lib/units.ts';
import { kill, untilNoneLeft } from './sandbox/processes.ts';

/** Every process that is started here has this variable, with a folder of its owner's. It is how leftovers are found. */
export const MARK = 'KILN_RUNNER_FOLDER';

const MAX_KEPT_OUTPUT = 64 * 1024;
/** For output that is still on its way, from a process that has ended and whose children hold its pipes. */
const LAST_WORDS = 2 * SECOND;

export type Stream = 'stdout' | 'stderr';

export interface Supervision {
  /** A file of the host. */
  readonly stdin?: string;
  /** While a promise that it returns is pending, no more is read. */
  readonly onOutput: (stream: Stream, data: Buffer) => unknown;
  readonly signal: AbortSignal;
}

export interface ProgramOptions {
  readonly mark: string;
  readonly env?: NodeJS.ProcessEnv;
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
  /** For a program whose children would inherit its pipes, and keep them. */
  readonly silent?: boolean;
}

/** Runs a program of the host. Resolves to its stdout, or throws with the end of its stderr. */
export async function runProgram(
  [program, ...args]: readonly [string, ...string[]],
  options: ProgramOptions,
): Promise<string> {
  const { mark, env = process.env, timeoutMs = MINUTE, signal, silent } = options;
  const deadline = AbortSignal.timeout(timeoutMs);
  const output = { stdout: '', stderr: '' };
  const launch = {
    signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
    onOutput: (stream: Stream, data: Buffer) => (output[stream] = (output[stream] + data).slice(-MAX_KEPT_OUTPUT)),
  };
  const code = await supervise(
    [program, ...args],
    { env: { ...env, [MARK]: mark }, ...(silent && { stdio: 'ignore' }) },
    launch,
  ).catch((error) => {
    if (deadline.aborted) throw new KilnError(Code.UNAVAILABLE, `${program} took over ${formatDuration(timeoutMs)}`);
    throw hasErrno(error, 'ENOENT') ? new KilnError(Code.UNAVAILABLE, `${program} is not installed`) : error;
  });
  if (code === 0) return output.stdout;
  throw new KilnError(
    Code.UNAVAILABLE,
    `${program} failed: ${output.stderr.trim().slice(-1000) || `exit code ${code}`}`,
  );
}

/** Runs a process in a group of its own. When the signal aborts the group is interrupted, and after `graceMs` killed. */
export async function supervise(
  [program, ...args]: readonly [string, ...string[]],
  { graceMs = 0, ...options }: SpawnOptions & { graceMs?: number },
  { stdin, onOutput, signal }: Supervision,
): Promise<number> {
  signal.throwIfAborted();
  using input = stdin === undefined ? undefined : openDescriptor(stdin, 'r');
  const child = spawn(program, args, {
    cwd: '/',
    detached: true,
    stdio: [input?.fd ?? 'ignore', 'pipe', 'pipe'],
    ...options,
  });
  const exited = new Promise<number>((resolve, reject) => {
    child
      .once('error', reject)
      .once('exit', (code, name) => resolve(name ? 128 + constants.signals[name] : (code ?? 1)));
  });
  const stop = (): void => void stopGroup(child, graceMs, exited);
  signal.addEventListener('abort', stop);
  let isTaking = 0;
  const copy = async (stream: Stream, source: Readable | null): Promise<void> => {
    for await (const data of source ?? []) {
      isTaking++;
      await onOutput(stream, data);
      isTaking--;
    }
  };
  const copying = Promise.allSettled([copy('stdout', child.stdout), copy('stderr', child.stderr)]);
  try {
    const code = await exited;
    while (!(await settlesWithin(systemClock, LAST_WORDS, copying)) && isTaking > 0 && !signal.aborted);
    signal.throwIfAborted();
    return code;
  } finally {
    signal.removeEventListener('abort', stop);
    for (const stream of [child.stdout, child.stderr]) stream?.destroy();
  }
}

async function stopGroup({ pid }: ChildProcess, graceMs: number, exited: Promise<unknown>): Promise<void> {
  if (!pid) return;
  if (graceMs > 0) {
    attempt(() => process.kill(-pid, 'SIGINT'));
    await settlesWithin(systemClock, graceMs, exited);
  }
  kill(-pid);
}

/** Ends the processes that were started with the mark of `folder`, or of one inside it. */
export async function killMarked(folder: string): Promise<void> {
  const marks = [`${MARK}=${folder}\0`, `${MARK}=${folder}/`];
  await untilNoneLeft(() => {
    const marked = environments().filter(
      ([pid, text]) => pid !== process.pid && marks.some((mark) => text.includes(mark)),
    );
    for (const [pid] of marked) kill(pid);
    return marked.length > 0;
  });
}

function environments(): [pid: number, variables: string][] {
  if (!existsSync('/proc/self')) {
    const { stdout } = spawnSync('ps', ['-xEww', '-o', 'pid=,command='], { encoding: 'utf8', maxBuffer: 2 ** 28 });
    return stdout.split('\n').map((line) => [Number.parseInt(line, 10), `${line} `.replace(/ (?=\w+=|$)/g, '\0')]);
  }
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      const text = attempt(() => readFileSync(`/proc/${pid}/environ`, 'utf8'));
      return typeof text === 'string' ? [[Number(pid), text]] : [];
    });
}
