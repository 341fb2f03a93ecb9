import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Code, hasErrno, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { listInheritableDescriptors, maskDescriptors } from '../../../lib/fs/inherited-descriptors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { SECOND } from '../../../lib/units.ts';
import type { SandboxLaunch } from './sandbox.ts';

const KILL_TIMEOUT = 30 * SECOND;
const GROUP_POLL_INTERVAL = 20;
/**
 * The descriptors that a child would inherit from the worker, because they lack close-on-exec. Node sets that flag on
 * every descriptor that it opens, so the list is made only once.
 */
const INHERITED_DESCRIPTORS = listInheritableDescriptors();

/**
 * Starts a process in its own session, with the launch's stdout and stderr. `extraDescriptors` become its descriptors 3
 * and up. Any other descriptor that it would inherit is replaced with /dev/null.
 */
export function spawnCommand(
  { stdout, stderr, onPipes }: SandboxLaunch,
  [program, ...args]: readonly [string, ...string[]],
  options: SpawnOptions & { extraDescriptors?: (number | 'pipe')[] },
): ChildProcess {
  using out = openDescriptor(stdout, 'a');
  using err = openDescriptor(stderr, 'a');
  const stdinAndStdout = onPipes ? (['pipe', 'pipe'] as const) : (['ignore', out.fd] as const);
  const child = spawn(program, args, {
    ...options,
    detached: true,
    stdio: maskDescriptors([...stdinAndStdout, err.fd, ...(options.extraDescriptors ?? [])], INHERITED_DESCRIPTORS),
  });
  if (child.stdin && child.stdout) onPipes?.(child.stdin, child.stdout);
  return child;
}

/** Resolves to the exit code, or to 128 plus the signal number, as in a shell. Rejects if the process did not start. */
export function waitForExitCode(child: ChildProcess): Promise<number> {
  return new Promise((resolve, reject) => {
    child.once('error', reject);
    child.once('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? 1)));
  });
}

/** Sends SIGKILL to a process, or to a group if `id` is negative. It ignores one that is gone or another user's. */
export function forceKill(id: number | undefined): void {
  if (id) sendSignal(id, 'SIGKILL');
}

/** Sends SIGTERM to a process group, and waits until the group is empty or `deadline` aborts. */
export async function terminateGroup(group: number, deadline: AbortSignal): Promise<void> {
  sendSignal(-group, 'SIGTERM');
  // Signal 0 only tests whether there is a process to receive it.
  while (!deadline.aborted && sendSignal(-group, 0)) await setTimeout(GROUP_POLL_INTERVAL);
}

/** Returns whether any process received the signal. */
function sendSignal(id: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(id, signal);
  } catch (error) {
    if (hasErrno(error, 'ESRCH', 'EPERM')) return false;
    throw error;
  }
}

export function listProcessIds(): number[] {
  // Entries of /proc that are not process ids convert to NaN, which the filter drops.
  return process.platform === 'linux' ? readdirSync('/proc').map(Number).filter(Boolean) : [];
}

/** Finds the process that the init of a PID namespace started first, which has pid 2 inside that namespace. */
export function findFirstChildOfInit(initPid: number): number | undefined {
  return listProcessIds().find((pid) => {
    if (readProcessStatus(pid)?.parent !== initPid) return false;
    const status = tryOrError(() => readFileSync(`/proc/${pid}/status`, 'latin1'));
    return typeof status === 'string' && /^NSpid:.*\t2$/m.test(status);
  });
}

export interface ProcessStatus {
  readonly parent: number;
  readonly group: number;
  readonly hasTerminal: boolean;
  /** The process's start time, in clock ticks since boot. */
  readonly startedAt: number;
}

/** Reads /proc/PID/stat. Returns undefined if the process is gone or is a zombie, or if the system has no /proc. */
export function readProcessStatus(pid: number): ProcessStatus | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    // The command name may contain spaces. The fields after it are state, ppid, pgrp, session, tty_nr and so on.
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    if (fields[0] === 'Z') return undefined;
    return {
      parent: Number(fields[1]),
      group: Number(fields[2]),
      hasTerminal: fields[4] !== '0',
      startedAt: Number(fields[19]),
    };
  } catch {
    return undefined;
  }
}

/** Polls until `anyLeft` returns false, since only a process's parent is told of its exit. Throws after a timeout. */
export async function waitForProcessesToExit(anyLeft: () => boolean): Promise<void> {
  const deadline = Date.now() + KILL_TIMEOUT;
  for (let pause = 1; anyLeft(); pause = Math.min(2 * pause, 100)) {
    if (Date.now() > deadline) {
      throw new KilnError(Code.UNAVAILABLE, "the action's processes are still running after SIGKILL");
    }
    await setTimeout(pause);
  }
}
