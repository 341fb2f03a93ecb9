import { getPriority, setPriority } from 'node:os';
import { listKernelDirectory, readProcessStat } from '../../../lib/linux/kernel-files.ts';

/** Each step of niceness divides a thread's weight in Linux's scheduler by this much. */
const WEIGHT_PER_STEP = 1.25;
const MAX_NICE = 19;

/**
 * Makes an action's runnable threads nicer, until they weigh as much together as `cpus` ordinary threads. Otherwise an
 * action would get more CPU time just by having more threads. A plain user cannot undo this, but it costs the action
 * nothing while a CPU is idle.
 */
export function limitCpuWeight(pids: readonly number[], cpus: number): void {
  const runnable = pids.flatMap((pid) =>
    listKernelDirectory(`/proc/${pid}/task`).flatMap((thread) => {
      const stat = readProcessStat(`${pid}/task/${thread}`);
      return stat?.state === 'R' ? [{ id: Number(thread), nice: stat.nice }] : [];
    }),
  );
  if (runnable.length <= cpus) return;
  const steps = Math.floor(Math.log(runnable.length / cpus) / Math.log(WEIGHT_PER_STEP));
  const nice = Math.min(MAX_NICE, getPriority() + steps);
  for (const thread of runnable.filter((each) => each.nice < nice)) {
    try {
      // On Linux, this applies to a single thread.
      setPriority(thread.id, nice);
    } catch {
      // The thread has ended.
    }
  }
}
