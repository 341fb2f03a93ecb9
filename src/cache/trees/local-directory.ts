import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { constants, lstatSync, readdirSync, readlinkSync } from 'node:fs';
import { chmod, copyFile, mkdir, rename, rm, symlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Blob } from '../../protocol/blob.ts';
import { formatDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import type { InputDirectory } from './input-tree.ts';
import { computeFileDigest, downloadFiles, type LocalFile } from './transfers.ts';
import { TreeBuilder } from './tree-builder.ts';

/*
 * Reads and writes directories on a user's machine, for the CLI and the library. Unlike a worker's directories, these
 * may already contain anything. A download creates the missing directories, replaces any file or symlink at a path
 * where it writes one, and leaves all other files alone.
 */

export interface ScannedDirectory {
  /** The encoded `Directory` messages, with the root first. */
  readonly directories: readonly [Blob, ...Blob[]];
  readonly files: readonly LocalFile[];
}

/** Hashes the files under `root`, and builds their `Directory` messages. Symlinks are recorded, and never followed. */
export async function scanLocalDirectory(
  root: string,
  { fn, limits, signal }: { fn: DigestFunction; limits: TreeLimits; signal: AbortSignal },
): Promise<ScannedDirectory> {
  const builder = new TreeBuilder(limits);
  const files: LocalFile[] = [];
  const scan = async (segments: string[]): Promise<void> => {
    builder.addDirectory(segments);
    for (const name of readdirSync(join(root, ...segments), 'buffer')) {
      const entry = [...segments, name.toString()];
      const path = join(root, ...entry);
      if (!isUtf8(name)) throw pathError(path, 'has a name that is not UTF-8');
      const stats = lstatSync(path);
      if (stats.isDirectory()) await scan(entry);
      else if (stats.isSymbolicLink()) builder.add(entry, { target: readlinkSync(path) });
      else if (!stats.isFile()) throw pathError(path, 'is not a file, a directory or a link');
      else {
        const digest = await computeFileDigest(fn, { path, size: stats.size }, signal);
        files.push({ digest, path });
        const isExecutableByOwner = (stats.mode & 0o100) !== 0;
        builder.add(entry, { digest, executable: isExecutableByOwner });
      }
    }
  };
  await scan([]);
  return { directories: builder.build(fn) as [Blob], files };
}

export interface PlannedFile extends LocalFile {
  readonly executable?: boolean;
  /** The exact permission bits, which override `executable` and the umask. */
  readonly mode?: number;
}

/** The directories, files and symlinks that a download creates. A directory is listed before its subdirectories. */
export interface DownloadLayout {
  readonly directories: string[];
  readonly files: PlannedFile[];
  readonly links: { readonly path: string; readonly target: string }[];
}

/** Adds everything in `directory` to the layout, under `path`. */
export function addToLayout(layout: DownloadLayout, directory: InputDirectory, path: string): void {
  for (const { name, digest, executable } of directory.files) {
    layout.files.push({ path: join(path, name), digest, executable });
  }
  for (const { name, target } of directory.links) layout.links.push({ path: join(path, name), target });
  for (const child of directory.directories) {
    layout.directories.push(join(path, child.name));
    addToLayout(layout, child.directory, join(path, child.name));
  }
}

/**
 * Creates a layout on disk. Files are downloaded to temporary paths and then renamed, so an existing file is replaced
 * only by a complete, verified one. Nothing is written through a symlink.
 */
export async function writeLayout(
  blobs: BlobStore,
  { directories, files, links }: DownloadLayout,
  signal: AbortSignal,
): Promise<void> {
  for (const path of directories) {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats) await mkdir(path);
    else if (!stats.isDirectory()) throw pathError(path, 'must be a directory, but is not; move or remove it');
  }
  for (const { path } of [...files, ...links]) {
    if (lstatSync(path, { throwIfNoEntry: false })?.isDirectory()) {
      throw pathError(path, 'is a directory, but a file must be written there; move or remove it');
    }
  }
  const tempFiles = files.map((file) => ({ ...file, final: file.path, path: createTempPath(file.path) }));
  // Download each distinct blob once, to the last file that has its digest, and copy it from there to the others.
  const sources = new Map(tempFiles.map((temp) => [formatDigest(temp.digest), temp]));
  try {
    const [missing] = await downloadFiles(blobs, [...sources.values()], signal);
    if (missing) {
      const problem = `blob ${formatDigest(missing.digest)}, for ${quote(missing.final)}, is not in the CAS`;
      throw new KilnError(Code.NOT_FOUND, problem);
    }
    for (const temp of tempFiles) {
      const source = sources.get(formatDigest(temp.digest));
      if (source && source !== temp) await copyFile(source.path, temp.path, constants.COPYFILE_FICLONE);
    }
    for (const { path, final, executable, mode } of tempFiles) {
      if (mode !== undefined) await chmod(path, mode);
      else if (executable) await chmod(path, addExecuteBits(lstatSync(path).mode));
      await rename(path, final);
    }
  } catch (error) {
    for (const { path } of tempFiles) await rm(path, { force: true });
    throw error;
  }
  // Create symlinks last, so that no file is written through one.
  for (const { path, target } of links) {
    const temp = createTempPath(path);
    await symlink(target, temp);
    await rename(temp, path);
  }
}

function createTempPath(path: string): string {
  return join(dirname(path), `.kiln-${randomUUID()}`);
}

/** Grants execute permission to each class of user that has read permission. */
function addExecuteBits(mode: number): number {
  return (mode & 0o777) | ((mode & 0o444) >> 2);
}

function pathError(path: string, problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `${quote(path)} ${problem}`);
}
