import { existsSync, lstatSync, readdirSync, readlinkSync, realpathSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { invalidArgument } from '../../../lib/errors.ts';
import { MINUTE } from '../../../lib/units.ts';

/** What actions see of the host, read-only. Homes, /var, /run and /tmp are left out, since secrets live there. */
export const SYSTEM_DIRECTORIES = [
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
export const SANDBOX_DIRECTORIES = ['/tmp', '/proc', '/dev', '/kiln'];
const WORLD_READABLE = 0o004;

export interface HostMountOptions {
  /** More folders to show read-only, such as a toolchain's. */
  readonly mounts: readonly string[];
  /** Kiln's own data and secrets, which stay hidden even inside a folder that is shown. */
  readonly hidden: readonly string[];
}

/** Bubblewrap's options for the host's folders. They take a walk of /etc, so they are kept for a while. */
export class HostMounts {
  readonly #config: HostMountOptions;
  #options: string[] = [];
  #staleAt = 0;

  constructor(config: HostMountOptions) {
    config.mounts.forEach(assertValidMount);
    this.#config = config;
  }

  getOptions(): readonly string[] {
    if (performance.now() >= this.#staleAt) this.refresh();
    return this.#options;
  }

  /** Returns whether anything changed. */
  refresh(): boolean {
    const before = this.#options;
    this.#options = computeMounts(this.#config);
    this.#staleAt = performance.now() + MINUTE;
    return !isDeepStrictEqual(before, this.#options);
  }
}

function computeMounts({ mounts, hidden }: HostMountOptions): string[] {
  const mounted = [...SYSTEM_DIRECTORIES.filter((path) => tryLstat(path)?.isDirectory()), ...mounts];
  const mountsVarTmp = mounts.some((mount) => containsPath(mount, '/var/tmp') || containsPath('/var/tmp', mount));
  const links = SYSTEM_DIRECTORIES.filter((path) => tryLstat(path)?.isSymbolicLink());
  // A worker that runs as root owns /etc/shadow and the like, and needs no capability to read them.
  const secrets = [...hidden.filter(tryLstat).map((path) => realpathSync(path)), ...findPrivateEntries('/etc')];
  const outermost = [...new Set(secrets)].filter((path) => !secrets.some((other) => path.startsWith(`${other}/`)));
  return [
    ...(mountsVarTmp ? [] : ['--symlink', '/tmp', '/var/tmp']),
    ...links.flatMap((path) => ['--symlink', readlinkSync(path), path]),
    ...mounted.flatMap((path) => ['--ro-bind', path, path]),
    ...mounted.flatMap((directory) => outermost.flatMap((secret) => maskSecret(secret, directory))),
  ];
}

/** Name resolution is often set up through a link into /run. */
export function getNetworkOptions(): string[] {
  const resolver = '/etc/resolv.conf';
  const target = tryLstat(resolver)?.isSymbolicLink() ? resolve('/etc', readlinkSync(resolver)) : undefined;
  return ['--share-net', ...(target ? ['--ro-bind-try', target, target] : [])];
}

/** Covers `secret` wherever showing `folder` would show it. */
function maskSecret(secret: string, directory: string): string[] {
  const real = realpathSync(directory);
  if (!containsPath(real, secret)) return [];
  const path = join(directory, secret.slice(real.length));
  return tryLstat(secret)?.isDirectory() ? ['--tmpfs', path, '--remount-ro', path] : ['--ro-bind', '/dev/null', path];
}

export function* findPrivateEntries(directory: string): Generator<string> {
  for (const name of readdirSync(directory)) {
    const path = join(directory, name);
    const stats = tryLstat(path);
    if (!stats || stats.isSymbolicLink()) continue;
    if ((stats.mode & WORLD_READABLE) === 0) yield path;
    else if (stats.isDirectory()) yield* findPrivateEntries(path);
  }
}

function assertValidMount(path: string): void {
  if (!existsSync(path)) throw invalidArgument('--sandbox-mount', `there is no ${path}`);
  const reserved = SANDBOX_DIRECTORIES.find(
    (directory) => containsPath(path, directory) || (directory !== '/tmp' && containsPath(directory, path)),
  );
  if (reserved) throw invalidArgument('--sandbox-mount', `${path} would clash with the sandbox's own ${reserved}`);
}

export function containsPath(directory: string, path: string): boolean {
  return join(path, '/').startsWith(join(directory, '/'));
}

export function tryLstat(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}
