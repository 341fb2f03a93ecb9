import { readdirSync, readFileSync, readlinkSync } from 'node:fs';

/* These functions read /proc and the cgroup file systems, whose files vanish along with their process or group. */

/** Linux reports CPU time in hundredths of a second, whatever its own tick rate. */
const MS_PER_CLOCK_TICK = 10;

/** Returns a file's text, or an empty string if it cannot be read. */
export function readKernelFile(path: string): string {
  try {
    // Node has a much faster path for UTF-8 than for other encodings.
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

export function listKernelDirectory(path: string): string[] {
  try {
    return readdirSync(path);
  } catch {
    return [];
  }
}

export function readKernelLink(path: string): string {
  try {
    return readlinkSync(path);
  } catch {
    return '';
  }
}

/** Returns the number in the line `NAME 123` or `NAME: 123 kB`, or 0 if there is no such line. */
export function findKernelField(text: string, name: string): number {
  return Number(new RegExp(`^${name}:?\\s+(\\d+)`, 'm').exec(text)?.[1] ?? 0);
}

/** Reads a file that holds a maximum. It returns infinity if the file says `max` or does not exist. */
export function readMaximum(path: string): number {
  return Number(readKernelFile(path)) || Number.POSITIVE_INFINITY;
}

export function listProcessIds(): number[] {
  // Entries of /proc that are not process ids convert to NaN, which the filter drops.
  return listKernelDirectory('/proc').map(Number).filter(Boolean);
}

export interface ProcessStat {
  /** One letter, such as `R` for runnable or `Z` for a zombie. */
  readonly state: string;
  readonly parent: number;
  readonly group: number;
  readonly session: number;
  readonly hasTerminal: boolean;
  /** The CPU times include those of the children that the process has waited for. */
  readonly userTimeMs: number;
  readonly systemTimeMs: number;
  readonly nice: number;
  readonly threads: number;
  /** The start time, in clock ticks since boot. */
  readonly startedAt: number;
}

/** Reads /proc/ID/stat, where `id` is a process's id or `PID/task/TID`. Returns undefined if it is gone. */
export function readProcessStat(id: number | string): ProcessStat | undefined {
  const text = readKernelFile(`/proc/${id}/stat`);
  if (!text) return undefined;
  // The command name may contain spaces. It is field 2 in the numbering of proc(5), which `field` follows.
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
  const field = (number: number): number => Number(fields[number - 3]);
  return {
    state: fields[0] ?? '',
    parent: field(4),
    group: field(5),
    session: field(6),
    hasTerminal: field(7) !== 0,
    userTimeMs: (field(14) + field(16)) * MS_PER_CLOCK_TICK,
    systemTimeMs: (field(15) + field(17)) * MS_PER_CLOCK_TICK,
    nice: field(19),
    threads: field(20),
    startedAt: field(22),
  };
}
