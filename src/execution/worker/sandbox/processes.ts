import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { constants } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { Code, hasErrno, KilnError } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { listInheritableDescriptors, maskDescriptors } from '../../../lib/fs/inherited-descriptors.ts';
import { listProcessIds, type ProcessStat, readKernelFile, readProcessStat } from '../../../lib/linux/kernel-files.ts';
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
 * Starts a process in its own session, with the launch's group, stdout and stderr. `extraDescriptors` become its descriptors 3
 * and up. Any other descriptor that it would inherit is replaced with /dev/null.
 */
export function spawnCommand(
  { stdout, stderr, onPipes, group }: SandboxLaunch,
  argv: readonly [string, ...string[]],
  options: SpawnOptions & { extraDescriptors?: (number | 'pipe')[] },
): ChildProcess {
  using out = openDescriptor(stdout, 'a');
  using err = openDescriptor(stderr, 'a');
  const stdinAndStdout = onPipes ? (['pipe', 'pipe'] as const) : (['ignore', out.fd] as const);
  const [program, ...args] = group?.wrapper ? [...group.wrapper, ...argv] : argv;
  const child = spawn(program, args, {
    ...options,
    detached: true,
    stdio: maskDescriptors([...stdinAndStdout, err.fd, ...(options.extraDescriptors ?? [])], INHERITED_DESCRIPTORS),
  });
  if (child.pid) group?.add(child.pid);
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

/** Finds the process that the init of a PID namespace started first, which has pid 2 inside that namespace. */
export function findFirstChildOfInit(initPid: number): number | undefined {
  return listProcessIds().find((pid) => {
    if (findLiveProcess(pid)?.parent !== initPid) return false;
    return /^NSpid:.*\t2$/m.test(readKernelFile(`/proc/${pid}/status`));
  });
}

/** Returns undefined if the process is gone or is a zombie, or if the system has no /proc. */
export function findLiveProcess(pid: number): ProcessStat | undefined {
  const stat = readProcessStat(pid);
  return stat?.state === 'Z' ? undefined : stat;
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
