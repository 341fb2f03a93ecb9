import { join } from 'node:path';
import { invalidArgument } from '../../../lib/errors.ts';
import { tryLstat } from './host-mounts.ts';
import type { SandboxLaunch } from './sandbox.ts';

const MOUNT_POINTS = ['dev', 'proc', 'tmp'];

/**
 * Returns the bubblewrap options that make an input root the sandbox's root. Bubblewrap follows a symlink at a mount
 * point while it can still reach the host's files, so the inputs may not have one there.
 */
export function getSystemRootMounts({ root, layers = [], image }: SandboxLaunch): string[] {
  if (image) throw invalidArgument('action.platform', 'an input root at / would hide the container-image; drop one');
  const blocked = MOUNT_POINTS.find((name) =>
    [root, ...layers].some((top) => tryLstat(join(top, name))?.isDirectory() === false),
  );
  if (blocked) {
    throw invalidArgument(
      'action.input_root_digest',
      `the sandbox mounts its own /${blocked}, so in an input root at / that must be a directory or absent`,
    );
  }
  return ['--bind', root, '/'];
}
