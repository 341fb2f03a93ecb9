import { type ChildProcess, type SpawnOptions, spawn, spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, hasErrno, KilnError } from '../../lib/errors.ts';
import { openDescriptor } from '../../lib/fs/files.ts';
import { tryOrError } from '../../lib/results.ts';
import { formatDuration, MINUTE, SECOND } from '../../lib/units.ts';
import { forceKill, waitForExitCode, waitForProcessesToExit } from './sandbox/processes.ts';

/**
 * An environment variable that tags child processes with a directory of the worker or CI runner that owns them. It is
 * how `killOwnedProcesses` finds the processes that a crashed owner left behind, which may have been an older release,
 * so its name must not change.
 */
export const OWNER_DIR_VARIABLE = 'KILN_RUNNER_FOLDER';

const MAX_KEPT_OUTPUT = 64 * 1024;
/** How long to keep reading after a process has exited. Its children may hold its pipes open indefinitely. */
const OUTPUT_DRAIN_TIMEOUT = 2 * SECOND;

export type OutputStreamName = 'stdout' | 'stderr';

export interface SuperviseOptions {
  /** The path of a file on the host to use as stdin. */
  readonly stdin?: string;
  /**
   * Receives output as it arrives. If it returns a promise, that stream is not read again until the promise settles.
   */
  readonly onOutput: (stream: OutputStreamName, data: Buffer) => unknown;
  readonly signal: AbortSignal;
}

export interface ProgramOptions {
  /** The directory that identifies the process's owner: see `OWNER_DIR_VARIABLE`. */
  readonly ownerDir: string;
  readonly env?: NodeJS.ProcessEnv;
  readonly timeoutMs?: number;
  readonly signal?: AbortSignal;
  /** Discards the program's output. Use it if long-lived children would inherit the pipes and keep them open. */
  readonly silent?: boolean;
}

/**
 * Runs a program on the host, outside any sandbox, and returns up to the last 64 KiB of its stdout. Throws UNAVAILABLE
 * if the program is not installed, times out or fails. The message of a failure has the end of its stderr.
 */
export async function runProgram(
  [program, ...args]: readonly [string, ...string[]],
  options: ProgramOptions,
): Promise<string> {
  const { ownerDir, env = process.env, timeoutMs = MINUTE, signal, silent } = options;
  const deadline = AbortSignal.timeout(timeoutMs);
  const output = { stdout: '', stderr: '' };
  const superviseOptions = {
    signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
    onOutput(stream: OutputStreamName, data: Buffer): void {
      output[stream] = (output[stream] + data).slice(-MAX_KEPT_OUTPUT);
    },
  };
  const code = await superviseProcess(
    [program, ...args],
    { env: { ...env, [OWNER_DIR_VARIABLE]: ownerDir }, ...(silent && { stdio: 'ignore' }) },
    superviseOptions,
  ).catch((error) => {
    if (deadline.aborted) {
      throw new KilnError(
        Code.UNAVAILABLE,
        `${program} did not finish within ${formatDuration(timeoutMs)}; this limit is fixed`,
      );
    }
    throw hasErrno(error, 'ENOENT') ? new KilnError(Code.UNAVAILABLE, `${program} is not installed`) : error;
  });
  if (code === 0) return output.stdout;
  throw new KilnError(
    Code.UNAVAILABLE,
    `${program} failed: ${output.stderr.trim().slice(-1000) || `exit code ${code}`}`,
  );
}

/**
 * Runs a process in its own process group, streams its output, and returns its exit code. If `signal` aborts, the group
 * gets SIGINT and, after `graceMs`, SIGKILL, and the call throws. With no grace period it gets only SIGKILL.
 */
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
  const exited = waitForExitCode(child);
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
    // Keep waiting past the timeout while `onOutput` is busy, so that a slow consumer loses no output.
    let isDrained: boolean;
    do {
      isDrained = await settlesWithin(systemClock, OUTPUT_DRAIN_TIMEOUT, copying);
    } while (!isDrained && pendingWrites > 0 && !signal.aborted);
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

/** Kills every process whose `OWNER_DIR_VARIABLE` is `directory` or a path inside it, and waits until they are gone. */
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

/** Lists each readable process's environment as NUL-terminated `NAME=VALUE` entries. Without /proc, it asks `ps`. */
function listProcessEnvironments(): [pid: number, variables: string][] {
  if (!existsSync('/proc/self')) {
    // With -E, `ps` appends the environment to the command, separated by spaces. A space before `NAME=` becomes a NUL.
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
