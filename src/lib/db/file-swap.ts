/*
 * Replaces several files of an owned directory as one step, for a restore. The new files are first written below
 * `kiln-restore/`. The directory's format file is then changed to one that every release refuses, which commits the
 * swap: whoever finds that format finishes it. The files that are replaced move to a subdirectory, and none is deleted.
 */

import { existsSync, lstatSync } from 'node:fs';
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hasErrno } from '../errors.ts';
import { syncDirectory } from '../fs/files.ts';
import { type DirectoryFormat, FORMAT_FILE, formatMarker, lockDirectory } from './owned-directory.ts';

export interface SwapPlan {
  /** The subdirectory that takes the replaced files. It exists if there are any. */
  readonly replacedDir: string;
  /** Each new file or directory, with the names that must make way for it. They include its own. */
  readonly entries: readonly { readonly name: string; readonly displaces: readonly string[] }[];
}

export const SWAP_DIRECTORY = 'kiln-restore';
const UNFINISHED = formatMarker({ kind: 'unfinished restore', version: 1 });
const PLAN_FILE = 'plan.json';
const UNFINISHED_FILE = 'unfinished';

/** Returns the directory in which a swap's new files are written. */
export function getIncomingDirectory(path: string): string {
  return join(path, SWAP_DIRECTORY, 'incoming');
}

/** Writes what `commitSwap` needs. `format` is what the directory is to be marked with afterwards. */
export async function prepareSwap(path: string, plan: SwapPlan, format: DirectoryFormat): Promise<void> {
  const files = {
    [PLAN_FILE]: JSON.stringify(plan),
    [UNFINISHED_FILE]: UNFINISHED,
    [FORMAT_FILE]: formatMarker(format),
  };
  for (const [name, text] of Object.entries(files))
    await writeFile(join(path, SWAP_DIRECTORY, name), text, { flag: 'wx', flush: true });
  await syncDirectory(join(path, SWAP_DIRECTORY));
  await syncDirectory(path);
}

/** Carries out a prepared swap. The caller holds the directory's lock, and has synced the new files. */
export async function commitSwap(path: string): Promise<void> {
  await rename(join(path, SWAP_DIRECTORY, UNFINISHED_FILE), join(path, FORMAT_FILE));
  await syncDirectory(path);
  await settleSwap(path);
}

/** Finishes a swap that was committed, or removes one that was not. The caller holds the directory's lock. */
export async function settleSwap(path: string): Promise<void> {
  const swapDir = join(path, SWAP_DIRECTORY);
  if (await isSwapUnfinished(path)) {
    const plan: SwapPlan = JSON.parse(await readFile(join(swapDir, PLAN_FILE), 'utf8'));
    for (const { name, displaces } of plan.entries) {
      const incoming = join(getIncomingDirectory(path), name);
      if (!existsSync(incoming)) continue;
      for (const displaced of displaces) await moveAside(path, displaced, join(path, plan.replacedDir));
      await rename(incoming, join(path, name));
      await syncDirectory(path);
    }
    await rename(join(swapDir, FORMAT_FILE), join(path, FORMAT_FILE));
    await syncDirectory(path);
  }
  await rm(swapDir, { recursive: true, force: true });
}

/** Settles a swap whose process was killed, if there is one. Returns true if it had been committed. */
export async function settleAbandonedSwap(path: string): Promise<boolean> {
  if (!existsSync(join(path, SWAP_DIRECTORY))) return false;
  try {
    using _lock = await lockDirectory(path);
    const wasCommitted = await isSwapUnfinished(path);
    await settleSwap(path);
    return wasCommitted;
  } catch (error) {
    // The swap's process is still running.
    if (hasErrno(error, 'SQLITE_BUSY')) return false;
    throw error;
  }
}

export async function isSwapUnfinished(path: string): Promise<boolean> {
  return (await readFile(join(path, FORMAT_FILE), 'utf8').catch(() => '')) === UNFINISHED;
}

async function moveAside(path: string, name: string, replacedDir: string): Promise<void> {
  if (!lstatSync(join(path, name), { throwIfNoEntry: false })) return;
  await mkdir(replacedDir, { recursive: true, mode: 0o700 });
  // A command that takes no lock, such as `kiln key create`, may have made the file again after a kill.
  let target = join(replacedDir, name);
  while (lstatSync(target, { throwIfNoEntry: false })) target += '~';
  await rename(join(path, name), target);
  await syncDirectory(replacedDir);
}
