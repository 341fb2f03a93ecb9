import { type BigIntStats, fstatSync, lstatSync, readdirSync, readlinkSync, readSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { containsPath } from '../../../../execution/worker/sandbox/host-mounts.ts';
import { openDescriptor, READ_NO_FOLLOW } from '../../../../lib/fs/files.ts';
import type { RootFilesystem } from '../../machines/root-filesystems.ts';

/** A directory of the host, with other directories laid over it and some paths left out. */
export type TreeLayout = Pick<RootFilesystem, 'path'> & Partial<Pick<RootFilesystem, 'hostMounts' | 'maskedPaths'>>;

const READ = 4n;
const SEARCH = 1n;

/** A file's name need not be UTF-8, so the paths here are strings with one character for each byte. */
const toByteString = (path: string): string => Buffer.from(path).toString('latin1');
const toBytes = (path: string): Buffer => Buffer.from(path, 'latin1');
const createErrno = (code: string): Error => Object.assign(new Error(code), { code });

/**
 * Decides what a virtual machine may read of the host. The tree holds only regular files, directories and symlinks, and
 * no symlink is ever followed: the guest resolves those itself.
 *
 * A path is '' for the root, and otherwise starts with a slash. Callers may pass only the root and the paths that
 * `lookUp` has returned. Methods throw errors with an errno `code`.
 */
export class ExportedTree {
  readonly #base: string;
  /** Each mount point with its real path on the host, innermost first. */
  readonly #mounts: readonly (readonly [point: string, source: string])[];
  readonly #masked: readonly string[];

  constructor({ path, hostMounts = [], maskedPaths = [] }: TreeLayout) {
    this.#base = toByteString(realpathSync(path));
    this.#mounts = hostMounts
      .map((point) => [toByteString(point), toByteString(realpathSync(point))] as const)
      .sort(([a], [b]) => b.length - a.length);
    this.#masked = maskedPaths.map(toByteString);
  }

  /** Returns the path of a directory's entry. */
  lookUp(directory: string, name: string): string {
    this.#assertDirectory(directory, SEARCH);
    if (name === '.') return directory;
    if (name === '..') return directory.slice(0, Math.max(0, directory.lastIndexOf('/')));
    if (!/^[^/\0]+$/.test(name)) throw createErrno('ENOENT');
    const path = `${directory}/${name}`;
    this.stat(path);
    return path;
  }

  stat(path: string): BigIntStats {
    const source = this.#findSource(path);
    const found = lstatSync(toBytes(source), { bigint: true, throwIfNoEntry: false });
    if (found && isBehindSymlink(source)) throw createErrno('ENOENT');
    // The directories that lead to a mount point exist even if the base lacks them.
    const stats = found ?? (this.#listMountsBelow(path).length > 0 ? this.stat('') : undefined);
    const isExported = stats?.isFile() || stats?.isDirectory() || stats?.isSymbolicLink();
    if (!stats || !isExported || this.#isMasked(source)) throw createErrno('ENOENT');
    return stats;
  }

  /** Lists a directory's names in a fixed order. */
  list(directory: string): string[] {
    this.#assertDirectory(directory, READ);
    const source = this.#findSource(directory);
    const entries = lstatSync(toBytes(source), { throwIfNoEntry: false })
      ? readdirSync(toBytes(source), { encoding: 'buffer', withFileTypes: true })
      : [];
    const masked = new Set(this.#masked);
    const names = entries
      .filter((entry) => entry.isFile() || entry.isDirectory() || entry.isSymbolicLink())
      .map(({ name }) => name.toString('latin1'))
      .filter((name) => !masked.has(`${source}/${name}`));
    return [...new Set([...names, ...this.#listMountsBelow(directory)])].sort();
  }

  readLink(path: string): Buffer {
    return readlinkSync(toBytes(this.#findSource(path)), 'buffer');
  }

  read(path: string, offset: bigint, length: number): { data: Buffer; isEnd: boolean } {
    using file = openDescriptor(toBytes(this.#findSource(path)), READ_NO_FOLLOW);
    const stats = fstatSync(file.fd, { bigint: true });
    if (!stats.isFile()) throw createErrno('EINVAL');
    this.#assertAllowed(path, stats, READ);
    const buffer = Buffer.allocUnsafe(length);
    const data = buffer.subarray(0, offset < stats.size ? readSync(file.fd, buffer, 0, length, offset) : 0);
    return { data, isEnd: offset + BigInt(data.length) >= stats.size };
  }

  #assertDirectory(path: string, permission: bigint): void {
    const stats = this.stat(path);
    if (!stats.isDirectory()) throw createErrno('ENOTDIR');
    this.#assertAllowed(path, stats, permission);
  }

  /**
   * Within the host's own directories, the guest may read what the runner's user could without any capability. A runner
   * that is root would otherwise hand out other users' private files. In /etc, it may read only what everyone may.
   */
  #assertAllowed(path: string, { mode, uid, gid }: BigIntStats, permission: bigint): void {
    if (!this.#findMount(path)) return;
    const shift = Number(uid) === process.getuid?.() ? 6n : Number(gid) === process.getgid?.() ? 3n : 0n;
    if (((mode >> (containsPath('/etc', path) ? 0n : shift)) & permission) === 0n) throw createErrno('EACCES');
  }

  #isMasked(source: string): boolean {
    return this.#masked.some((masked) => source === masked || source.startsWith(`${masked}/`));
  }

  #findMount(path: string): readonly [string, string] | undefined {
    return this.#mounts.find(([point]) => containsPath(point, path));
  }

  #findSource(path: string): string {
    const [point, source] = this.#findMount(path) ?? ['', this.#base];
    return source + path.slice(point.length);
  }

  /** Lists the names in `directory` that are mount points, or lead to one. */
  #listMountsBelow(directory: string): string[] {
    const below = this.#mounts.filter(([point]) => point.startsWith(`${directory}/`));
    return below.map(([point]) => point.slice(directory.length + 1).replace(/\/.*/s, ''));
  }
}

/** A guest may still hold the handle of a path after the host has replaced one of its directories with a symlink. */
function isBehindSymlink(source: string): boolean {
  const parent = toBytes(dirname(source));
  return !realpathSync.native(parent, 'buffer').equals(parent);
}
