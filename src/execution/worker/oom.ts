import { readFileSync } from 'node:fs';

/**
 * Returns how many processes the kernel's OOM killer has killed. The kernel does not say why a given process died, so
 * callers compare this count before and after an action.
 */
export type OomCounter = () => number;

/** Counts OOM kills in the worker's own cgroup (v1 or v2) if possible, and on the whole machine otherwise. */
export function createSystemOomCounter(): OomCounter {
  const groups = readOrEmpty('/proc/self/cgroup');
  const version1 = /^\d+:memory:(.*)$/m.exec(groups)?.[1];
  const version2 = /^0::(.*)$/m.exec(groups)?.[1];
  // If a cgroup version is not in use, its path contains "undefined", cannot be read, and so is skipped.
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
