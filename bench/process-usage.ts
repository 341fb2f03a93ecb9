// Reads the resource usage of processes from Linux's /proc.
import { readdirSync, readFileSync } from 'node:fs';

const MS_PER_TICK = 10;

export interface ProcessUsage {
  cpuMs: number;
  /** Resident memory without the pages of mapped files, which the kernel can drop. */
  memoryBytes: number;
  /** Resident memory with the pages of mapped files. */
  residentBytes: number;
  diskReadBytes: number;
}

/** Returns the total usage of a process and its descendants. With no `pid`, every figure is NaN. */
export function readUsage(pid: number | undefined): ProcessUsage {
  const initial = pid ? 0 : Number.NaN;
  const usage = { cpuMs: initial, memoryBytes: initial, residentBytes: initial, diskReadBytes: initial };
  for (const member of pid ? listProcessTree(pid) : []) {
    const stat = readProcFile(`${member}/stat`).split(') ').at(-1)?.split(' ') ?? [];
    const counters = readProcFile(`${member}/status`) + readProcFile(`${member}/io`);
    const counter = (name: string) => Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(counters)?.[1] ?? 0);
    // These four fields are the user and system time of the process, and of its children that have ended.
    for (const ticks of stat.slice(11, 15)) usage.cpuMs += Number(ticks) * MS_PER_TICK;
    usage.memoryBytes += 1024 * (counter('RssAnon') + counter('RssShmem'));
    usage.residentBytes += 1024 * counter('VmRSS');
    usage.diskReadBytes += counter('read_bytes');
  }
  return usage;
}

/** Returns the highest resident memory that one process has had. */
export function readPeakResidentMiB(pid: number | undefined): number {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024;
}

function listProcessTree(pid: number): number[] {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((thread) =>
    readProcFile(`${pid}/task/${thread}/children`).split(' ').filter(Boolean).map(Number),
  );
  return [pid, ...children.flatMap(listProcessTree)];
}

/** Returns an empty string if the thread has ended, or if the file belongs to another user. */
function readProcFile(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
}
