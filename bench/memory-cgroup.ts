// Limits the memory of a server that a benchmark starts. The limit covers the page cache that the server fills.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { errorMessage } from '../dist/lib/errors.js';

const ROOT = '/sys/fs/cgroup';

/**
 * Makes a cgroup under `parent`, and returns a command that runs its arguments there. The cgroup is removed when the
 * benchmark ends.
 */
export function createMemoryCgroup(limitBytes: number, parent = findDefaultParent()): string[] {
  try {
    const path = mkdtempSync(join(parent, 'kiln-bench-'));
    process.once('exit', () => removeOnceEmpty(path));
    const has = (file: string) => existsSync(join(path, file));
    const set = (file: string, value: number) => writeFileSync(join(path, file), String(value));
    set(has('memory.max') ? 'memory.max' : 'memory.limit_in_bytes', limitBytes);
    for (const file of ['memory.swap.max', 'memory.swappiness'].filter(has)) set(file, 0);
    return ['sh', '-c', 'echo $$ >"$0" && exec "$@"', join(path, 'cgroup.procs')];
  } catch (cause) {
    const advice = 'run as root, or give --cgroup a cgroup of your own whose children have the memory controller';
    throw new Error(`cannot make a memory cgroup in ${parent}: ${advice}`, { cause });
  }
}

/**
 * Under cgroup v1 the parent is this process's own cgroup, whose limits then still apply. Under v2 a cgroup that holds
 * processes cannot give a controller to its children, so the parent is the cgroup above it.
 */
function findDefaultParent(): string {
  const memberships = readFileSync('/proc/self/cgroup', 'utf8');
  const v1Path = /^\d+:memory:(.*)$/m.exec(memberships)?.[1];
  if (v1Path !== undefined) return join(ROOT, 'memory', v1Path);
  const v2Path = /^0::(.*)$/m.exec(memberships)?.[1];
  if (v2Path === undefined) throw new Error('this process is in no memory cgroup: name a parent with --cgroup');
  return join(ROOT, dirname(v2Path));
}

/** Polls, because a killed server stays in its cgroup for a moment, and an exit listener cannot wait for an event. */
function removeOnceEmpty(path: string): void {
  for (let attempt = 1; ; attempt++) {
    try {
      rmdirSync(path);
      return;
    } catch (error) {
      if (attempt === 100) {
        console.error(`cannot remove ${path}: ${errorMessage(error)}`);
        return;
      }
      execFileSync('sleep', ['0.1']);
    }
  }
}
