import { openSync, readdirSync, readFileSync } from 'node:fs';
import { tryOrError } from '../results.ts';

const CLOSE_ON_EXEC = 0o2000000;

let devNull: number | undefined;

/**
 * The descriptors that a child would get unasked. Node opens none such, but a native module may, and a process may be
 * started with some. Where there is no /proc, as on macOS, Node closes them itself.
 */
export function listInheritableDescriptors(): number[] {
  const names = tryOrError(() => readdirSync('/proc/self/fdinfo'));
  return (Array.isArray(names) ? names : []).map(Number).filter((fd) => {
    const info = tryOrError(() => readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1'));
    const flags = typeof info === 'string' && /^flags:\s*(\d+)/m.exec(info)?.[1];
    return flags && (Number.parseInt(flags, 8) & CLOSE_ON_EXEC) === 0;
  });
}

/** Extends a child's `stdio` to put /dev/null in the place of each of `descriptors`, since Node cannot have them closed. */
export function maskDescriptors<Entry>(
  stdio: readonly Entry[],
  descriptors: readonly number[],
): (Entry | number | 'ignore')[] {
  return Array.from({ length: Math.max(stdio.length, ...descriptors.map((fd) => fd + 1)) }, (_, fd) => {
    if (fd < stdio.length) return stdio[fd] as Entry;
    if (!descriptors.includes(fd)) return 'ignore';
    devNull ??= openSync('/dev/null', 'r');
    return devNull;
  });
}
