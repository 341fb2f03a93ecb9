import { lstatSync, readdirSync, readlinkSync, realpathSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';
import { invalidArgument, messageOf } from '../../core/errors.ts';

/** What actions see of the host, read-only. Homes, /var, /run and /tmp are left out, since secrets live there. */
const SYSTEM_FOLDERS = [
  '/usr',
  '/bin',
  '/sbin',
  '/lib',
  '/lib32',
  '/lib64',
  '/libx32',
  '/etc',
  '/opt',
  '/nix/store',
  '/sys/devices/system/cpu',
];
const WORLD_READABLE = 0o004;

export interface SystemViewOptions {
  /** More folders to show read-only, such as a toolchain's. */
  readonly mounts: readonly string[];
  /** Kiln's own data and secrets, which stay hidden even inside a folder that is shown. */
  readonly hidden: readonly string[];
}

/** Bubblewrap's options for the host's folders. They are worked out once, when the worker starts. */
export function systemView({ mounts, hidden }: SystemViewOptions): string[] {
  const shown = [...SYSTEM_FOLDERS.filter((path) => statOf(path)?.isDirectory()), ...mounts.map(checkMount)];
  const links = SYSTEM_FOLDERS.filter((path) => statOf(path)?.isSymbolicLink());
  // A worker that runs as root owns /etc/shadow and the like, and needs no capability to read them.
  const secrets = [...hidden.filter(statOf).map((path) => realpathSync(path)), ...privateEntries('/etc')];
  const outermost = [...new Set(secrets)].filter((path) => !secrets.some((other) => path.startsWith(`${other}/`)));
  return [
    ...links.flatMap((path) => ['--symlink', readlinkSync(path), path]),
    ...shown.flatMap((path) => ['--ro-bind', path, path]),
    ...shown.flatMap((folder) => outermost.flatMap((secret) => mask(secret, folder))),
  ];
}

/** Name resolution is often set up through a link into /run. */
export function networkView(): string[] {
  const resolver = '/etc/resolv.conf';
  const target = statOf(resolver)?.isSymbolicLink() ? resolve('/etc', readlinkSync(resolver)) : undefined;
  return ['--share-net', ...(target ? ['--ro-bind-try', target, target] : [])];
}

/** Covers `secret` wherever showing `folder` would show it. */
function mask(secret: string, folder: string): string[] {
  const real = realpathSync(folder);
  if (!`${secret}/`.startsWith(join(real, '/'))) return [];
  const path = join(folder, secret.slice(real.length));
  return statOf(secret)?.isDirectory() ? ['--tmpfs', path, '--remount-ro', path] : ['--ro-bind', '/dev/null', path];
}

function* privateEntries(folder: string): Generator<string> {
  for (const name of readdirSync(folder)) {
    const path = join(folder, name);
    const stats = statOf(path);
    if (!stats || stats.isSymbolicLink()) continue;
    if ((stats.mode & WORLD_READABLE) === 0) yield path;
    else if (stats.isDirectory()) yield* privateEntries(path);
  }
}

function checkMount(path: string): string {
  try {
    realpathSync(path);
    return path;
  } catch (error) {
    throw invalidArgument('--sandbox-mount', messageOf(error));
  }
}

function statOf(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}
