import { execFile } from 'node:child_process';
import { lstatSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { KiB } from '../../src/lib/units.ts';
import { tempDir, thisTest } from './scope.ts';

const run = promisify(execFile);

/** Creates a file that holds an empty ext4 file system with no blocks reserved for root, and returns its path. */
export async function createExt4Image({ size, inodes = 4096, scope = thisTest }) {
  const image = join(tempDir(scope), 'ext4.img');
  const layout = ['-m', '0', '-b', '4096', '-N', String(inodes), '-E', 'lazy_itable_init=0'];
  await run('mkfs.ext4', ['-q', ...layout, image, `${size / KiB}k`]);
  return image;
}

/** Mounts an ext4 image until the scope ends, and returns the mount point. The loop device goes with the mount. */
export async function mountExt4Image(image, { options = [], scope = thisTest } = {}) {
  const mountPoint = tempDir(scope);
  await run('mount', ['-t', 'ext4', '-o', ['loop', ...options].join(), image, mountPoint]);
  scope.defer(async () => {
    await run('umount', ['--lazy', mountPoint]);
    // A mount namespace that was created meanwhile has a copy of the mount, which goes when the mount point is removed.
    // Whoever removes it then waits for the file system's last writes. That must not be this thread, which may be the one
    // that serves the image.
    await run('rmdir', [mountPoint]);
  });
  return mountPoint;
}

function entriesUnder(folder) {
  return readdirSync(folder, { recursive: true }).flatMap((name) => {
    const stats = lstatSync(join(folder, name), { throwIfNoEntry: false });
    return stats ? [{ path: join(folder, name), stats }] : [];
  });
}

export function filesUnder(folder) {
  return entriesUnder(folder).flatMap(({ path, stats }) => (stats.isFile() ? [path] : []));
}

/** As `du` counts it. */
export function diskUse(folder) {
  return entriesUnder(folder).reduce((sum, { stats }) => sum + stats.blocks * 512, 0);
}

/** The file under `folder` that holds exactly this blob. */
export function fileOf(folder, { data }) {
  return filesUnder(folder).find((path) => readFileSync(path).equals(data));
}

export function flipByte(path, at) {
  const bytes = readFileSync(path);
  bytes[at] ^= 1;
  writeFileSync(path, bytes);
}

/** Every file's name and contents, to show that nothing was touched. */
export function snapshotOf(folder) {
  return Object.fromEntries(filesUnder(folder).map((path) => [path, readFileSync(path, 'base64')]));
}
