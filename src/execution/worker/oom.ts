import { readFileSync } from 'node:fs';

/** How many processes the kernel has killed for lack of memory. It tells nobody why a process died, but it counts. */
export type OomCounter = () => number;

/** Counts in the worker's own control group where it can, and for the whole machine otherwise. */
export function createSystemOomCounter(): OomCounter {
  const groups = readOrEmpty('/proc/self/cgroup');
  const version1 = /^\d+:memory:(.*)$/m.exec(groups)?.[1];
  const version2 = /^0::(.*)$/m.exec(groups)?.[1];
  const source = [
    `/sys/fs/cgroup/memory${version1}/memory.oom_control`,
    `/sys/fs/cgroup${version2}/memory.events`,
    '/proc/vmstat',
  ].find((path) => readOomKillCount(path) !== undefined);
  return () => (source && readOomKillCount(source)) || 0;
}

function readOomKillCount(path: string): number | undefined {
  const count = /^oom_kill (\d+)$/m.exec(readOrEmpty(path))?.[1];
  return count === undefined ? undefined : Number(count);
}

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}
