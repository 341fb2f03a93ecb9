import { getPriority, setPriority } from 'node:os';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { tryOrError } from '../results.ts';
import { enableSafeStop } from './safe-stop.ts';

const MAX_NICENESS = 19;

/**
 * Runs the thread's end of a `SharedThread`: it calls `serve` with each port that is opened. The thread's niceness rises
 * by `niceness`, so that the serving thread goes first when the cores are all busy.
 */
export function servePorts(niceness: number, serve: (port: MessagePort) => void): void {
  enableSafeStop(workerData);
  // Only on Linux does each thread have its own priority.
  if (process.platform === 'linux') tryOrError(() => setPriority(Math.min(MAX_NICENESS, getPriority() + niceness)));
  parentPort?.on('message', serve);
}
