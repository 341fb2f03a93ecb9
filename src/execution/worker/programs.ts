import { type ChildProcess, type SpawnOptions, spawn, spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import type { Readable } from 'node:stream';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { openDescriptor } from '../../lib/fs/files.ts';
import { tryOrError } from '../../lib/results.ts';
import { formatDuration, MINUTE, SECOND } from '../../lib/units.ts';
import { forceKill, waitForProcessesToExit } from './sandbox/processes.ts';

/** Every process that is started here has this variable, with a folder of its owner's. It is how leftovers are found. */
export const OWNER_DIR_VARIABLE = 'KILN_RUNNER_FOLDER';

const MAX_KEPT_OUTPUT = 64 * 1024;
/** For output that is still on its way, from a process that has ended and whose children hold its pipes. */
const OUTPUT_DRAIN_TIMEOUT = 2 * SECOND;

export type OutputStreamName = 'stdout' | 'stderr';

export interface SuperviseOptions {
  /** A file of the host. */
  readonly stdin?: string;
  /** While a promise that it returns is pending, no more is read. */
  readonly onOutput: (stream: OutputStreamName, data: Buffer) => unknown;
  readonly signal: AbortSignal;
}

export interface ProgramOptions {
  readonly ownerDir: string;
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
  const { ownerDir, env = process.env, timeoutMs = MINUTE, signal, silent } = options;
  const deadline = AbortSignal.timeout(timeoutMs);
  const output = { stdout: '', stderr: '' };
  const superviseOptions = {
    signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
    onOutput: (stream: OutputStreamName, data: Buffer) =>
      (output[stream] = (output[stream] + data).slice(-MAX_KEPT_OUTPUT)),
  };
  const code = await superviseProcess(
    [program, ...args],
    { env: { ...env, [OWNER_DIR_VARIABLE]: ownerDir }, ...(silent && { stdio: 'ignore' }) },
    superviseOptions,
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
export async function superviseProcess(
  [program, ...args]: readonly [string, ...string[]],
  { graceMs = 0, ...options }: SpawnOptions & { graceMs?: number },
  { stdin, onOutput, signal }: SuperviseOptions,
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
  let pendingWrites = 0;
  const copy = async (stream: OutputStreamName, source: Readable | null): Promise<void> => {
    for await (const data of source ?? []) {
      pendingWrites++;
      await onOutput(stream, data);
      pendingWrites--;
    }
  };
  const copying = Promise.allSettled([copy('stdout', child.stdout), copy('stderr', child.stderr)]);
  try {
    const code = await exited;
    while (!(await settlesWithin(systemClock, OUTPUT_DRAIN_TIMEOUT, copying)) && pendingWrites > 0 && !signal.aborted);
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
    tryOrError(() => process.kill(-pid, 'SIGINT'));
    await settlesWithin(systemClock, graceMs, exited);
  }
  forceKill(-pid);
}

/** Ends the processes that were started with the mark of `folder`, or of one inside it. */
export async function killOwnedProcesses(directory: string): Promise<void> {
  const patterns = [`${OWNER_DIR_VARIABLE}=${directory}\0`, `${OWNER_DIR_VARIABLE}=${directory}/`];
  await waitForProcessesToExit(() => {
    const owned = listProcessEnvironments().filter(
      ([pid, text]) => pid !== process.pid && patterns.some((pattern) => text.includes(pattern)),
    );
    for (const [pid] of owned) forceKill(pid);
    return owned.length > 0;
  });
}

function listProcessEnvironments(): [pid: number, variables: string][] {
  if (!existsSync('/proc/self')) {
    const { stdout } = spawnSync('ps', ['-xEww', '-o', 'pid=,command='], { encoding: 'utf8', maxBuffer: 2 ** 28 });
    return stdout.split('\n').map((line) => [Number.parseInt(line, 10), `${line} `.replace(/ (?=\w+=|$)/g, '\0')]);
  }
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      const text = tryOrError(() => readFileSync(`/proc/${pid}/environ`, 'utf8'));
      return typeof text === 'string' ? [[Number(pid), text]] : [];
    });
}
