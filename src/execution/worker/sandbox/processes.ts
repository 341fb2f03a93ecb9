import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Code, hasErrno, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { listInheritableDescriptors, maskDescriptors } from '../../../lib/fs/inherited-descriptors.ts';
import { SECOND } from '../../../lib/units.ts';
import type { SandboxLaunch } from './sandbox.ts';

const KILL_TIMEOUT = 30 * SECOND;
/** A worker opens no more of these, so it looks once. */
const INHERITED_DESCRIPTORS = listInheritableDescriptors();

/** Starts a process in a session of its own, with the launch's stdout and stderr, and `more` from descriptor 3 on. */
export function spawnCommand(
  { stdout, stderr, onPipes }: SandboxLaunch,
  [program, ...args]: readonly [string, ...string[]],
  options: SpawnOptions & { extraDescriptors?: (number | 'pipe')[] },
): ChildProcess {
  using out = openDescriptor(stdout, 'a');
  using err = openDescriptor(stderr, 'a');
  try {
    const stdinAndStdout = onPipes ? (['pipe', 'pipe'] as const) : (['ignore', out.fd] as const);
    const child = spawn(program, args, {
      ...options,
      detached: true,
      stdio: maskDescriptors([...stdinAndStdout, err.fd, ...(options.extraDescriptors ?? [])], INHERITED_DESCRIPTORS),
    });
    if (child.stdin && child.stdout) onPipes?.(child.stdin, child.stdout);
    return child;
  } catch (error) {
    if (hasErrno(error, 'E2BIG')) throw invalidArgument('command.arguments', 'they are too long for the system');
    throw error;
  }
}

/** Rejects if the process could not be started. */
export function waitForExitCode(child: ChildProcess): Promise<number> {
  return new Promise((resolve, reject) => {
    child.once('error', reject);
    child.once('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? 1)));
  });
}

export function cannotStartError(program: string, reason: string): KilnError {
  return invalidArgument('command.arguments', `cannot run ${quote(program)}: ${reason}`);
}

/** A negative id is a process group. */
export function forceKill(id: number | undefined): void {
  try {
    if (id) process.kill(id, 'SIGKILL');
  } catch (error) {
    if (!hasErrno(error, 'ESRCH', 'EPERM')) throw error;
  }
}

export interface ProcessStatus {
  readonly group: number;
  readonly hasTerminal: boolean;
  /** In clock ticks since boot. */
  readonly startedAt: number;
}

/** Undefined for a process that is gone or is a zombie, and on a system with no /proc. */
export function readProcessStatus(pid: number): ProcessStatus | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    if (fields[0] === 'Z') return undefined;
    return { group: Number(fields[2]), hasTerminal: fields[4] !== '0', startedAt: Number(fields[19]) };
  } catch {
    return undefined;
  }
}

/** Waits for processes that were killed to be gone. No event tells of that, unless they are one's own children. */
export async function waitForProcessesToExit(anyLeft: () => boolean): Promise<void> {
  const deadline = Date.now() + KILL_TIMEOUT;
  for (let pause = 1; anyLeft(); pause = Math.min(2 * pause, 100)) {
    if (Date.now() > deadline) throw new KilnError(Code.UNAVAILABLE, "the action's processes outlived SIGKILL");
    await setTimeout(pause);
  }
}
