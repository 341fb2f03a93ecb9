import { readSync, statSync } from 'node:fs';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { KiB, MiB } from '../../../lib/units.ts';
import type { ActionDirectory } from '../action-directories.ts';

/** gzip, bzip2 and xz refuse a file that has several links, as one that is linked from the input cache does. */
const LINK_SYMPTOMS = /has \d+ other link|has more than one hard link/;
/**
 * An unprivileged overlay refuses to rename a directory of a lower layer, with EXDEV, which Java's `Files.move` turns
 * into a `DirectoryNotEmptyException`. And a shared file's ctime changes when another layer links to it, which GNU tar
 * takes for an edit.
 */
const LAYER_SYMPTOMS = /cross-device link|\bEXDEV\b|DirectoryNotEmptyException|file changed as we read it/i;

const MAX_SEARCHED_BYTES = 64 * MiB;
const CHUNK_SIZE = 256 * KiB;
/** Chunks overlap by more than the length of any symptom. */
const CHUNK_OVERLAP = 64;

/** Whether a command's output suggests that a step of it failed only because its inputs were not plain copies. */
export async function mayHaveFailedFromSharing(
  { stdout, stderr }: ActionDirectory,
  hadLayers: boolean,
): Promise<boolean> {
  const symptoms = hadLayers ? [LINK_SYMPTOMS, LAYER_SYMPTOMS] : [LINK_SYMPTOMS];
  return (await searchTail(stderr, symptoms)) || searchTail(stdout, symptoms);
}

async function searchTail(path: string, patterns: readonly RegExp[]): Promise<boolean> {
  const size = statSync(path, { throwIfNoEntry: false })?.size;
  if (!size) return false;
  using file = openDescriptor(path, 'r');
  const chunk = Buffer.allocUnsafe(Math.min(size, CHUNK_SIZE + CHUNK_OVERLAP));
  for (let offset = Math.max(0, size - MAX_SEARCHED_BYTES); offset < size; offset += CHUNK_SIZE) {
    const text = chunk.toString('latin1', 0, readSync(file.fd, chunk, 0, chunk.length, offset));
    if (patterns.some((pattern) => pattern.test(text))) return true;
    await yieldIfDue();
  }
  return false;
}
