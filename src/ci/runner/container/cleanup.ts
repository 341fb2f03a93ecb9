import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { killOwnedProcesses, runProgram } from '../../../execution/worker/programs.ts';
import { removeTree } from '../../../execution/worker/remove-tree.ts';

/** Where each container of a runner has a folder, named by its id. */
export function getContainersDir(runnerDir: string): string {
  return join(runnerDir, 'live');
}

/** Removes all that the containers of a runner have left, as after a kill. */
export async function removeAllContainers(runnerDir: string): Promise<void> {
  const containersDir = getContainersDir(runnerDir);
  for (const id of existsSync(containersDir) ? readdirSync(containersDir) : [])
    await removeContainer(join(containersDir, id));
}

/** Each loop device is one that frees itself with its mount. */
export async function removeContainer(bundleDir: string): Promise<void> {
  const runcRoot = join(bundleDir, 'runc');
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

/** The latest first. */
function listMountsUnder(directory: string): string[] {
  const unescapePath = (text = ''): string =>
    text.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
  const mounts = readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => unescapePath(line.split(' ')[1]));
  return mounts.filter((path) => path.startsWith(`${directory}/`)).reverse();
}
