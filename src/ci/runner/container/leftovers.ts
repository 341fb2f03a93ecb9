import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { killMarked, runProgram } from '../../../execution/worker/programs.ts';
import { removeTree } from '../../../execution/worker/remove-tree.ts';

/** Where each container of a runner has a folder, named by its id. */
export function liveFolder(runnerFolder: string): string {
  return join(runnerFolder, 'live');
}

/** Removes all that the containers of a runner have left, as after a kill. */
export async function clearContainers(runnerFolder: string): Promise<void> {
  const live = liveFolder(runnerFolder);
  for (const id of existsSync(live) ? readdirSync(live) : []) await clearContainer(join(live, id));
}

/** Each loop device is one that frees itself with its mount. */
export async function clearContainer(folder: string): Promise<void> {
  const state = join(folder, 'runc');
  for (const id of existsSync(state) ? readdirSync(state) : [])
    await runProgram(['runc', '--root', state, 'delete', '--force', id], { mark: folder }).catch(() => {});
  for (const mount of mountsUnder(folder)) {
    const unmount = (...flags: string[]): Promise<string> =>
      runProgram(['umount', '--no-canonicalize', ...flags, mount], { mark: folder });
    await unmount().catch(() => unmount('--lazy'));
  }
  await killMarked(folder);
  await removeTree(folder);
}

/** The latest first. */
function mountsUnder(folder: string): string[] {
  const unescaped = (text = ''): string =>
    text.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
  const mounts = readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .map((line) => unescaped(line.split(' ')[1]));
  return mounts.filter((path) => path.startsWith(`${folder}/`)).reverse();
}
