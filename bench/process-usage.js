// What a process and its descendants have used, from Linux's /proc.
import { readdirSync, readFileSync } from 'node:fs';

const MS_PER_TICK = 10;

/**
 * Returns CPU time, memory, and the bytes read from disks. `memoryBytes` leaves out the pages of mapped files, which
 * the kernel can drop, and `residentBytes` includes them. With no `pid`, every figure is NaN.
 */
export function readUsage(pid) {
  const initial = pid ? 0 : Number.NaN;
  const usage = { cpuMs: initial, memoryBytes: initial, residentBytes: initial, diskReadBytes: initial };
  for (const member of pid ? listProcessTree(pid) : []) {
    const stat = readProcFile(`${member}/stat`).split(') ').at(-1).split(' ');
    const counters = readProcFile(`${member}/status`) + readProcFile(`${member}/io`);
    const counter = (name) => Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(counters)?.[1] ?? 0);
    // These four fields are the user and system time of the process, and of its children that have ended.
    for (const ticks of stat.slice(11, 15)) usage.cpuMs += ticks * MS_PER_TICK;
    usage.memoryBytes += 1024 * (counter('RssAnon') + counter('RssShmem'));
    usage.residentBytes += 1024 * counter('VmRSS');
    usage.diskReadBytes += counter('read_bytes');
  }
  return usage;
}

function listProcessTree(pid) {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((thread) =>
    readProcFile(`${pid}/task/${thread}/children`).split(' ').filter(Boolean),
  );
  return [pid, ...children.flatMap(listProcessTree)];
}

/** Returns an empty text if the thread has ended, or if the file belongs to another user. */
function readProcFile(path) {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
}
