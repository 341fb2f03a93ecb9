import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { killOwnedProcesses, runProgram } from '../../../execution/worker/programs.ts';
import { removeTree } from '../../../execution/worker/remove-tree.ts';

/** Returns the directory that holds the OCI bundle directory of each of a CI runner's containers, named by its id. */
export function getContainersDir(runnerDir: string): string {
  return join(runnerDir, 'live');
}

/** Removes all of a runner's containers, including those left behind by a runner process that was killed. */
export async function removeAllContainers(runnerDir: string): Promise<void> {
  const containersDir = getContainersDir(runnerDir);
  for (const id of existsSync(containersDir) ? readdirSync(containersDir) : [])
    await removeContainer(join(containersDir, id));
}

/**
 * Removes a container's processes, mounts and bundle directory. It works from what is on disk, so it also handles a
 * container that was only partly set up. The container's disk is a loop device, which the kernel frees on unmount.
 */
export async function removeContainer(bundleDir: string): Promise<void> {
  const runcRoot = join(bundleDir, 'runc');
  // `ownerDir` tags a process with this directory, and `killOwnedProcesses` kills every process with the tag.
  for (const id of existsSync(runcRoot) ? readdirSync(runcRoot) : [])
    await runProgram(['runc', '--root', runcRoot, 'delete', '--force', id], { ownerDir: bundleDir }).catch(() => {});
  for (const mount of listMountsUnder(bundleDir)) {
    const unmount = (...flags: string[]): Promise<string> =>
      runProgram(['umount', '--no-canonicalize', ...flags, mount], { ownerDir: bundleDir });
    await unmount().catch(() => unmount('--lazy'));
  }
  await killOwnedProcesses(bundleDir);
  await removeTree(bundleDir);
}

/** Lists the mount points under `directory`, newest first, which is the order in which to unmount them. */
function listMountsUnder(directory: string): string[] {
  // /proc/self/mounts writes spaces and other special characters as octal escapes, such as `\040`.
  const unescapePath = (text = ''): string =>
    text.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
  const mounts = readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => unescapePath(line.split(' ')[1]));
  return mounts.filter((path) => path.startsWith(`${directory}/`)).reverse();
}
