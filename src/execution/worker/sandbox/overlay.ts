import { mkdtempSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { Code, KilnError } from '../../../lib/errors.ts';
import { findProgram } from '../../../lib/fs/files.ts';
import type { SandboxLaunch } from './sandbox.ts';

type CommandLine = readonly [string, ...string[]];

/**
 * `userxattr` lets a plain user mount, and rules out the features that leave a file's data or a directory's entries in
 * a lower layer after it was renamed. Without `volatile`, unmounting would flush the whole file system.
 */
const MOUNT_OPTIONS = 'userxattr,index=off,volatile';
/** The variable keeps util-linux 2.39 and later from using `fsconfig`, which takes only 256 bytes for an option. */
const MOUNT_SCRIPT =
  'cd "$1" && LIBMOUNT_FORCE_MOUNT2=always "$2" -n -t overlay -o "$3" overlay "$4" && shift 4 && exec "$@"';

/**
 * Returns a command line that mounts the launch's layers and `root` as an overlay on `root`, and then becomes `argv`.
 * The directory is itself the upper layer. The mount is in namespaces of its own, so it needs no privilege and ends with
 * the program, which runs as user 0 there.
 *
 * Bubblewrap has `--overlay` only from version 0.11, and cannot pass `volatile`.
 */
export function wrapInOverlay({ root, layers = [] }: SandboxLaunch, argv: CommandLine): CommandLine {
  if (layers.length === 0) return argv;
  // Relative paths are short, and leave out the work directory's path, which may contain a comma or a colon.
  const base = dirname(root);
  const lower = layers.map((layer) => relative(base, layer)).join(':');
  const upper = relative(base, root);
  // The kernel makes the work directory unreadable, so it is kept out of those in which disk use is measured.
  const work = relative(base, mkdtempSync(join(base, 'overlay-')));
  const options = `lowerdir=${lower},upperdir=${upper},workdir=${work},${MOUNT_OPTIONS}`;
  return [
    requireProgram('unshare'),
    ...['--user', '--map-root-user', '--mount'],
    ...['/bin/sh', '-c', MOUNT_SCRIPT, 'sh', base, requireProgram('mount'), options, upper],
    ...argv,
  ];
}

function requireProgram(name: string): string {
  const path = findProgram(name);
  if (!path) throw new KilnError(Code.UNAVAILABLE, `${name} is not installed (apt install util-linux mount)`);
  return path;
}
