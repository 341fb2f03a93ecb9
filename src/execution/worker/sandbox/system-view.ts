import { existsSync, lstatSync, readdirSync, readlinkSync, realpathSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { invalidArgument } from '../../../lib/errors.ts';
import { MINUTE } from '../../../lib/units.ts';

/** What actions see of the host, read-only. Homes, /var, /run and /tmp are left out, since secrets live there. */
export const SYSTEM_FOLDERS = [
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
export const OWN_FOLDERS = ['/tmp', '/proc', '/dev', '/kiln'];
const WORLD_READABLE = 0o004;

export interface SystemViewOptions {
  /** More folders to show read-only, such as a toolchain's. */
  readonly mounts: readonly string[];
  /** Kiln's own data and secrets, which stay hidden even inside a folder that is shown. */
  readonly hidden: readonly string[];
}

/** Bubblewrap's options for the host's folders. They take a walk of /etc, so they are kept for a while. */
export class SystemView {
  readonly #given: SystemViewOptions;
  #options: string[] = [];
  #staleAt = 0;

  constructor(given: SystemViewOptions) {
    given.mounts.forEach(checkMount);
    this.#given = given;
  }

  options(): readonly string[] {
    if (performance.now() >= this.#staleAt) this.refresh();
    return this.#options;
  }

  /** Returns whether anything changed. */
  refresh(): boolean {
    const before = this.#options;
    this.#options = survey(this.#given);
    this.#staleAt = performance.now() + MINUTE;
    return !isDeepStrictEqual(before, this.#options);
  }
}

function survey({ mounts, hidden }: SystemViewOptions): string[] {
  const shown = [...SYSTEM_FOLDERS.filter((path) => statOf(path)?.isDirectory()), ...mounts];
  const showsVarTmp = mounts.some((mount) => covers(mount, '/var/tmp') || covers('/var/tmp', mount));
  const links = SYSTEM_FOLDERS.filter((path) => statOf(path)?.isSymbolicLink());
  // A worker that runs as root owns /etc/shadow and the like, and needs no capability to read them.
  const secrets = [...hidden.filter(statOf).map((path) => realpathSync(path)), ...privateEntries('/etc')];
  const outermost = [...new Set(secrets)].filter((path) => !secrets.some((other) => path.startsWith(`${other}/`)));
  return [
    ...(showsVarTmp ? [] : ['--symlink', '/tmp', '/var/tmp']),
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
  if (!covers(real, secret)) return [];
  const path = join(folder, secret.slice(real.length));
  return statOf(secret)?.isDirectory() ? ['--tmpfs', path, '--remount-ro', path] : ['--ro-bind', '/dev/null', path];
}

export function* privateEntries(folder: string): Generator<string> {
  for (const name of readdirSync(folder)) {
    const path = join(folder, name);
    const stats = statOf(path);
    if (!stats || stats.isSymbolicLink()) continue;
    if ((stats.mode & WORLD_READABLE) === 0) yield path;
    else if (stats.isDirectory()) yield* privateEntries(path);
  }
}

function checkMount(path: string): void {
  if (!existsSync(path)) throw invalidArgument('--sandbox-mount', `there is no ${path}`);
  const own = OWN_FOLDERS.find((folder) => covers(path, folder) || (folder !== '/tmp' && covers(folder, path)));
  if (own) throw invalidArgument('--sandbox-mount', `${path} would clash with the sandbox's own ${own}`);
}

export function covers(folder: string, path: string): boolean {
  return join(path, '/').startsWith(join(folder, '/'));
}

export function statOf(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch {
    return undefined;
  }
}
