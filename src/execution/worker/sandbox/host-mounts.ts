import { existsSync, lstatSync, readdirSync, readlinkSync, realpathSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MINUTE } from '../../../lib/units.ts';

/**
 * The host directories that actions see, read-only. Home directories, /var, /run and /tmp are left out, because they
 * may hold secrets.
 */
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
/** The directories that the sandbox creates for itself. */
export const SANDBOX_DIRECTORIES = ['/tmp', '/proc', '/dev', '/kiln'];
const WORLD_READABLE = 0o004;

export interface HostMountOptions {
  /** Extra host directories to mount read-only, such as a toolchain's. */
  readonly mounts: readonly string[];
  /** The paths of Kiln's own data and secrets, which are masked even if they are inside a mounted directory. */
  readonly hidden: readonly string[];
}

/**
 * Provides the bubblewrap options that mount the host's directories. Computing the options means scanning all of /etc
 * for private files, so they are cached for a minute, or until a hidden path leads to another file.
 */
export class HostMounts {
  readonly #config: HostMountOptions;
  #options: string[] = [];
  #staleAt = 0;
  #hiddenTargets = '';

  constructor(config: HostMountOptions) {
    config.mounts.forEach(assertValidMount);
    this.#config = config;
  }

  getOptions(): readonly string[] {
    if (performance.now() >= this.#staleAt || this.#resolveHidden() !== this.#hiddenTargets) this.refresh();
    return this.#options;
  }

  /** Throws if an input root cannot go at `path`, because no directory can be made inside a read-only mount. */
  assertCanMount(path: string): void {
    const mount = [...SYSTEM_DIRECTORIES, ...this.#config.mounts].find((directory) => containsPath(directory, path));
    if (!mount || !tryLstat(mount) || tryLstat(path)?.isDirectory()) return;
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `the input root cannot be at ${path}, because the worker's ${mount} is read-only; ` +
        'create that directory on the worker, or choose another path',
    );
  }

  /** Recomputes the options, and returns whether they changed. */
  refresh(): boolean {
    const before = this.#options;
    this.#hiddenTargets = this.#resolveHidden();
    this.#options = computeMounts(this.#config);
    this.#staleAt = performance.now() + MINUTE;
    return !isDeepStrictEqual(before, this.#options);
  }

  /** Kubernetes and certbot renew a key by pointing a symbolic link at a new file, which must then be masked too. */
  #resolveHidden(): string {
    return this.#config.hidden
      .map((path) => (existsSync(path) ? tryOrError(() => realpathSync.native(path)) : ''))
      .join();
  }
}

function computeMounts({ mounts, hidden }: HostMountOptions): string[] {
  const mounted = [...SYSTEM_DIRECTORIES.filter((path) => tryLstat(path)?.isDirectory()), ...mounts];
  const mountsVarTmp = mounts.some((mount) => containsPath(mount, '/var/tmp') || containsPath('/var/tmp', mount));
  const links = SYSTEM_DIRECTORIES.filter((path) => tryLstat(path)?.isSymbolicLink());
  // Mask the private files in /etc. If the worker runs as root, an action owns /etc/shadow and could otherwise read it.
  const secrets = [...hidden.filter(tryLstat).map((path) => realpathSync(path)), ...findPrivateEntries('/etc')];
  const outermost = [...new Set(secrets)].filter((path) => !secrets.some((other) => path.startsWith(`${other}/`)));
  return [
    // /var/tmp is another name for the action's /tmp, unless the link would clash with an extra mount.
    ...(mountsVarTmp ? [] : ['--symlink', '/tmp', '/var/tmp']),
    ...links.flatMap((path) => ['--symlink', readlinkSync(path), path]),
    ...mounted.flatMap((path) => ['--ro-bind', path, path]),
    ...mounted.flatMap((directory) => outermost.flatMap((secret) => maskSecret(secret, directory))),
  ];
}

/** /etc/resolv.conf is often a symlink into /run, which actions do not see. This returns a mount of its target. */
export function getResolverMounts(): string[] {
  const resolver = '/etc/resolv.conf';
  const target = tryLstat(resolver)?.isSymbolicLink() ? resolve('/etc', readlinkSync(resolver)) : undefined;
  return target ? ['--ro-bind-try', target, target] : [];
}

/**
 * Returns the options that hide `secret` within the mount of `directory`, or none if that mount does not contain it.
 */
function maskSecret(secret: string, directory: string): string[] {
  const real = realpathSync(directory);
  if (!containsPath(real, secret)) return [];
  const path = join(directory, secret.slice(real.length));
  return tryLstat(secret)?.isDirectory() ? ['--tmpfs', path, '--remount-ro', path] : ['--ro-bind', '/dev/null', path];
}

/** Yields the outermost files and directories under `directory` that are not world-readable. */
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
  if (!existsSync(path)) throw invalidArgument('--sandbox-mount', `${path} does not exist`);
  // A mount may not cover one of the sandbox's own directories, or lie inside one. It may lie inside /tmp, though,
  // which is an ordinary empty directory that is mounted first.
  const reserved = SANDBOX_DIRECTORIES.find(
    (directory) => containsPath(path, directory) || (directory !== '/tmp' && containsPath(directory, path)),
  );
  if (reserved) throw invalidArgument('--sandbox-mount', `${path} would clash with the sandbox's own ${reserved}`);
}

/** Whether `path` is `directory` or lies inside it. The comparison is lexical, and does not resolve symlinks. */
export function containsPath(directory: string, path: string): boolean {
  // The trailing slashes keep /usr from containing /usr2.
  return join(path, '/').startsWith(join(directory, '/'));
}

export function tryLstat(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}
