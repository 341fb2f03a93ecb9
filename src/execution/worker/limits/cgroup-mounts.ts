import { dirname, join, relative } from 'node:path';
import { readKernelFile, readMaximum } from '../../../lib/linux/kernel-files.ts';

/**
 * Returns the directory of this process's control group: in the v1 hierarchy that has `controller`, or in the v2
 * hierarchy if none is given. Returns undefined if that hierarchy is not mounted.
 */
export function findOwnCgroup(controller = ''): string | undefined {
  // Each line is ID:CONTROLLERS:PATH. The line for v2 lists no controllers.
  const path = [...readKernelFile('/proc/self/cgroup').matchAll(/^\d+:([^:]*):(.*)$/gm)].find(([, controllers = '']) =>
    controllers.split(',').includes(controller),
  )?.[2];
  if (path === undefined) return undefined;
  // Each line is ID PARENT DEVICE ROOT MOUNT_POINT … - TYPE SOURCE OPTIONS. A container may mount only a subtree.
  const mounts = readKernelFile('/proc/self/mountinfo').matchAll(
    /^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$/gm,
  );
  for (const [, root = '', mountPoint = '', type, options = ''] of mounts) {
    const isHierarchy = controller ? type === 'cgroup' && options.split(',').includes(controller) : type === 'cgroup2';
    const below = relative(root, path);
    if (isHierarchy && !below.startsWith('..')) return join(mountPoint, below);
  }
  return undefined;
}

/** Returns the lowest limit that this process's control group or any of its ancestors sets in one of `files`. */
export function readInheritedLimit(controller: string, ...files: string[]): number {
  let limit = Number.POSITIVE_INFINITY;
  for (let path = findOwnCgroup(controller) ?? findOwnCgroup() ?? '/'; path !== '/'; path = dirname(path)) {
    for (const file of files) limit = Math.min(limit, readMaximum(join(path, file)));
  }
  return limit;
}
