import { chmodSync, mkdirSync, readdirSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { containsPath, SANDBOX_DIRECTORIES, tryLstat } from './host-mounts.ts';

/*
 * Mounts a container image as the sandbox's root. An image is untrusted, so its symlinks are never followed on the
 * host.
 */

const CPU_INFO_PATH = '/sys/devices/system/cpu';
/** These files come from the host, as in any container. */
const RESOLVER_FILES = ['/etc/hosts', '/etc/resolv.conf'];

/**
 * Returns the bubblewrap options that mount an unpacked image. `tmp` is the action's temporary directory on the host,
 * and `rootPath` is where its input root will be mounted.
 */
export function getImageMounts(root: string, { tmp, rootPath }: { tmp: string; rootPath: string }): string[] {
  // Entries are mounted one by one along the way to `rootPath`, because the sandbox could not create a mount point in
  // a directory that was read-only from the start.
  const mountEntries = (directory: string): string[] =>
    readdirSync(root + directory, { withFileTypes: true }).flatMap((entry) => {
      const path = join(directory, entry.name);
      // The sandbox provides these itself. Of /sys it has only the host's CPU information.
      if (SANDBOX_DIRECTORIES.includes(path) || path === '/sys' || path === rootPath) return [];
      if (containsPath(path, rootPath)) return entry.isDirectory() ? mountEntries(path) : [];
      if (entry.isSymbolicLink()) return ['--symlink', readlinkSync(root + path), path];
      return entry.isDirectory() || entry.isFile() ? ['--ro-bind', root + path, path] : [];
    });
  // `lstat` follows a symlink in any but the last segment of a path, so /etc and /var are checked before their entries.
  const isDirectory = (path: string): boolean => tryLstat(root + path)?.isDirectory() === true;
  const resolverFiles = RESOLVER_FILES.filter((path) => isDirectory('/etc') && tryLstat(root + path)?.isFile());
  return [
    ...mountEntries('/'),
    ...['--ro-bind-try', CPU_INFO_PATH, CPU_INFO_PATH],
    ...(isDirectory('/var') && isDirectory('/var/tmp') ? ['--bind', tmp, '/var/tmp'] : []),
    ...resolverFiles.flatMap((path) => ['--ro-bind-try', path, path]),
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
