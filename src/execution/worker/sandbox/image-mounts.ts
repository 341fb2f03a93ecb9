import { chmodSync, mkdirSync, readdirSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SANDBOX_DIRECTORIES, tryLstat } from './host-mounts.ts';

/*
 * Mounts a container image as the sandbox's root. An image is untrusted, so its symlinks are never followed on the
 * host.
 */

const CPU_INFO_PATH = '/sys/devices/system/cpu';
/** These files come from the host, as in any container. */
const RESOLVER_FILES = ['/etc/hosts', '/etc/resolv.conf'];

/**
 * Returns the bubblewrap options that mount an unpacked image. Its top-level entries are mounted one by one, because
 * the sandbox could not create its own directories in a root that was read-only from the start. `tmp` is the action's
 * temporary directory on the host.
 */
export function getImageMounts(root: string, { tmp, network }: { tmp: string; network: boolean }): string[] {
  const entries = readdirSync(root, { withFileTypes: true }).flatMap((entry) => {
    const path = `/${entry.name}`;
    // The sandbox provides these itself. Of /sys it has only the host's CPU information.
    if (SANDBOX_DIRECTORIES.includes(path) || path === '/sys') return [];
    if (entry.isSymbolicLink()) return ['--symlink', readlinkSync(root + path), path];
    return entry.isDirectory() || entry.isFile() ? ['--ro-bind', root + path, path] : [];
  });
  // `lstat` follows a symlink in any but the last segment of a path, so /etc and /var are checked before their entries.
  const isDirectory = (path: string): boolean => tryLstat(root + path)?.isDirectory() === true;
  const resolverFiles = RESOLVER_FILES.filter((path) => isDirectory('/etc') && tryLstat(root + path)?.isFile());
  return [
    ...entries,
    ...['--ro-bind-try', CPU_INFO_PATH, CPU_INFO_PATH],
    ...(isDirectory('/var') && isDirectory('/var/tmp') ? ['--bind', tmp, '/var/tmp'] : []),
    ...resolverFiles.flatMap((path) => ['--ro-bind-try', path, path]),
    ...(network ? ['--share-net'] : []),
  ];
}

/** Prepares a newly unpacked image by creating empty files for the host's resolver files to be mounted over. */
export function addMountPoints(root: string): void {
  chmodSync(root, 0o755);
  const etc = join(root, 'etc');
  if (!tryLstat(etc)) mkdirSync(etc);
  if (!tryLstat(etc)?.isDirectory()) return;
  chmodSync(etc, 0o755);
  for (const path of RESOLVER_FILES) {
    rmSync(root + path, { recursive: true, force: true });
    writeFileSync(root + path, '', { flag: 'wx' });
  }
}
