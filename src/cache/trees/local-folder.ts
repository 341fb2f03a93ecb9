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
import type { InputFolder } from './input-tree.ts';
import { digestOfFile, download, type LocalFile } from './transfers.ts';
import { TreeBuilder } from './tree-builder.ts';

/* A user's own folders, which unlike a worker's may hold anything already, and must not be harmed. */

export interface ScannedFolder {
  /** The root first. */
  readonly directories: readonly [Blob, ...Blob[]];
  readonly files: readonly LocalFile[];
}

/** Links are kept as links, never followed. */
export async function scanFolder(
  root: string,
  { fn, limits, signal }: { fn: DigestFunction; limits: TreeLimits; signal: AbortSignal },
): Promise<ScannedFolder> {
  const builder = new TreeBuilder(limits);
  const files: LocalFile[] = [];
  const scan = async (segments: string[]): Promise<void> => {
    builder.addFolder(segments);
    for (const name of readdirSync(join(root, ...segments), 'buffer')) {
      const entry = [...segments, name.toString()];
      const path = join(root, ...entry);
      if (!isUtf8(name)) throw refusal(path, 'has a name that is not UTF-8');
      const stats = lstatSync(path);
      if (stats.isDirectory()) await scan(entry);
      else if (stats.isSymbolicLink()) builder.add(entry, { target: readlinkSync(path) });
      else if (!stats.isFile()) throw refusal(path, 'is not a file, a directory or a link');
      else {
        const digest = await digestOfFile(fn, { path, size: stats.size }, signal);
        files.push({ digest, path });
        builder.add(entry, { digest, executable: (stats.mode & 0o100) !== 0 });
      }
    }
  };
  await scan([]);
  return { directories: builder.build(fn) as [Blob], files };
}

export interface PlannedFile extends LocalFile {
  readonly executable?: boolean;
}

/** What is to be made on disk. Folders are listed before what is in them. */
export interface Layout {
  readonly folders: string[];
  readonly files: PlannedFile[];
  readonly links: { readonly path: string; readonly target: string }[];
}

export function addToLayout(layout: Layout, folder: InputFolder, path: string): void {
  for (const { name, digest, executable } of folder.files)
    layout.files.push({ path: join(path, name), digest, executable });
  for (const { name, target } of folder.links) layout.links.push({ path: join(path, name), target });
  for (const child of folder.folders) {
    layout.folders.push(join(path, child.name));
    addToLayout(layout, child.folder, join(path, child.name));
  }
}

/** A file that is there is replaced only by a whole, checked one, and nothing is written through a link. */
export async function writeLayout(
  blobs: BlobStore,
  { folders, files, links }: Layout,
  signal: AbortSignal,
): Promise<void> {
  for (const path of folders) {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats) await mkdir(path);
    else if (!stats.isDirectory()) throw refusal(path, 'is in the way of a directory');
  }
  for (const { path } of [...files, ...links]) {
    if (lstatSync(path, { throwIfNoEntry: false })?.isDirectory())
      throw refusal(path, 'is a directory, in the way of a file');
  }
  const drafts = files.map((file) => ({ ...file, final: file.path, path: draftOf(file.path) }));
  const sources = new Map(drafts.map((draft) => [formatDigest(draft.digest), draft]));
  try {
    const [missing] = await download(blobs, [...sources.values()], signal);
    if (missing) {
      const problem = `blob ${formatDigest(missing.digest)}, for ${quote(missing.final)}, is not in the CAS`;
      throw new KilnError(Code.NOT_FOUND, problem);
    }
    for (const draft of drafts) {
      const source = sources.get(formatDigest(draft.digest));
      if (source && source !== draft) await copyFile(source.path, draft.path, constants.COPYFILE_FICLONE);
    }
    for (const { path, final, executable } of drafts) {
      if (executable) await chmod(path, withExecute(lstatSync(path).mode));
      await rename(path, final);
    }
  } catch (error) {
    for (const { path } of drafts) await rm(path, { force: true });
    throw error;
  }
  // Last, so that no file is written through one.
  for (const { path, target } of links) {
    const draft = draftOf(path);
    await symlink(target, draft);
    await rename(draft, path);
  }
}

function draftOf(path: string): string {
  return join(dirname(path), `.kiln-${randomUUID()}`);
}

/** Whoever may read it may run it. */
function withExecute(mode: number): number {
  return (mode & 0o777) | ((mode & 0o444) >> 2);
}

function refusal(path: string, problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `${quote(path)} ${problem}`);
}
