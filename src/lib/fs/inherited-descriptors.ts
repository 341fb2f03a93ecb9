import { openSync, readdirSync, readFileSync } from 'node:fs';
import { tryOrError } from '../results.ts';

/** Linux's `O_CLOEXEC`, as it appears in the octal `flags` of /proc/self/fdinfo. */
const CLOSE_ON_EXEC = 0o2000000;

let devNull: number | undefined;

/**
 * Lists the file descriptors that are not close-on-exec, which a child process would inherit. Node opens no such
 * descriptor, but a native module may, and a process may be started with some. The list is empty on systems without
 * /proc, such as macOS, where Node closes them itself.
 */
export function listInheritableDescriptors(): number[] {
  const names = tryOrError(() => readdirSync('/proc/self/fdinfo'));
  return (Array.isArray(names) ? names : []).map(Number).filter((fd) => {
    const info = tryOrError(() => readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1'));
    const flags = typeof info === 'string' && /^flags:\s*(\d+)/m.exec(info)?.[1];
    return flags && (Number.parseInt(flags, 8) & CLOSE_ON_EXEC) === 0;
  });
}

/**
 * Extends a child's `stdio` option so that each of `descriptors` refers to /dev/null in the child. Node has no way to
 * close a descriptor for a child, so it is replaced instead.
 */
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
