import { mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from '../../../execution/worker/programs.ts';

/*
 * Shows the host's directories to a container without letting its capabilities apply to them. Through a read-only bind
 * mount, CAP_DAC_OVERRIDE would read every user's private files. An overlay checks each access a second time, against
 * the credentials of the process that mounted it. A view is therefore a read-only overlay of one directory, mounted by
 * a user 0 that has no capability but the one for mounting.
 */

/**
 * `$1` is the directory for the views, and the other arguments are pairs of a host directory and its view. An overlay
 * with no upper layer needs two lower ones that do not overlap, hence the empty tmpfs. The paths are passed to `mount`
 * as descriptors, because it may be unable to reach them without its capabilities. `xino=off` keeps the inode numbers
 * of files, which Bazel remembers.
 */
const MOUNT_SCRIPT = `empty=$1/empty; shift
mount -t tmpfs -o ro tmpfs "$empty"
while [ $# -gt 0 ]; do
  setpriv --inh-caps=-all --bounding-set=-all,+sys_admin mount --no-canonicalize -t overlay \\
    -o ro,nosuid,nodev,xino=off,lowerdir=/proc/self/fd/3:/proc/self/fd/4 overlay /proc/self/fd/5 3<"$1" 4<"$empty" 5<"$2" ||
    { echo "$1 cannot be a layer of an overlay; move it to another file system" >&2; exit 1; }
  shift 2
done`;

/** A path of the host that a container sees, and what to bind-mount there. */
export interface HostView {
  readonly path: string;
  readonly source: string;
}

/** Plans the views of `paths`. A path that is not a directory is bound as it is, since the operator named that file. */
export function planHostViews(bundleDir: string, paths: readonly string[]): HostView[] {
  return paths.map((path, index) => ({
    path,
    source: statSync(path).isDirectory() ? join(bundleDir, 'host', String(index)) : path,
  }));
}

/** Mounts the views of `paths` in a container's bundle directory. `removeContainer` unmounts them. */
export async function mountHostViews(bundleDir: string, paths: readonly string[]): Promise<void> {
  const overlays = planHostViews(bundleDir, paths).filter(({ path, source }) => source !== path);
  if (overlays.length === 0) return;
  const directory = join(bundleDir, 'host');
  for (const path of [join(directory, 'empty'), ...overlays.map(({ source }) => source)])
    mkdirSync(path, { recursive: true });
  const pairs = overlays.flatMap(({ path, source }) => [path, source]);
  await runProgram(['sh', '-ec', MOUNT_SCRIPT, 'sh', directory, ...pairs], { ownerDir: bundleDir });
}
