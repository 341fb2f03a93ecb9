import { chmodSync, mkdirSync, readdirSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SANDBOX_DIRECTORIES, tryLstat } from './host-mounts.ts';

/* An image is a stranger's files, so no link in it is followed on the host. */

const CPU_INFO_PATH = '/sys/devices/system/cpu';
/** The host's, as in any container. */
const RESOLVER_FILES = ['/etc/hosts', '/etc/resolv.conf'];

/**
 * Bubblewrap's options for an image as the root. Its entries are shown one by one, since a root that was read-only from
 * the start would have no place for the sandbox's own folders. `tmp` is the action's temporary folder.
 */
export function getImageMounts(root: string, { tmp, network }: { tmp: string; network: boolean }): string[] {
  const entries = readdirSync(root, { withFileTypes: true }).flatMap((entry) => {
    const path = `/${entry.name}`;
    if (SANDBOX_DIRECTORIES.includes(path) || path === '/sys') return [];
    if (entry.isSymbolicLink()) return ['--symlink', readlinkSync(root + path), path];
    return entry.isDirectory() || entry.isFile() ? ['--ro-bind', root + path, path] : [];
  });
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

/** Gives a newly unpacked image the files that the host's are shown over. */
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
