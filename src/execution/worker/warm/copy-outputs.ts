import { isUtf8 } from 'node:buffer';
import { chmodSync, constants, lstatSync, mkdirSync, readdirSync, readlinkSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { Code, hasErrno, KilnError, quote } from '../../../lib/errors.ts';
import type { DeclaredOutput } from '../../../protocol/command.ts';
import { TreeBudget, type TreeLimits } from '../../../protocol/tree.ts';
import { PERMISSION_BITS, setTime } from '../inputs/input-files.ts';
import { PathSet } from '../inputs/path-set.ts';
import { outputsTooLongError } from '../limits/limit-errors.ts';
import { describeOversizedOutput, nanosToTimestamp } from '../output-reader.ts';
import { ensurePermissions, openPathHandle, type PathHandle } from './path-handle.ts';

export interface CopyOutputsOptions {
  /** The workspace's input root. */
  readonly from: string;
  /** An empty directory. */
  readonly to: string;
  readonly outputs: readonly DeclaredOutput[];
  readonly limits: TreeLimits;
  readonly maxBlobSize: number;
  /** The most that the outputs' lengths may add up to. */
  readonly diskLimit: number;
  readonly signal: AbortSignal;
}

/**
 * Copies an action's declared outputs out of a warm workspace, which is an input root that is kept between actions. A
 * persistent worker keeps running there, and could change the outputs while they were being hashed and uploaded.
 */
export async function copyOutputs(options: CopyOutputsOptions): Promise<void> {
  const { from, to, outputs, limits, maxBlobSize, diskLimit, signal } = options;
  const budget = new TreeBudget(limits, Code.FAILED_PRECONDITION);
  let totalSize = 0;

  /** Copies the paths in `wanted`. Inside an output directory `wanted` is undefined, and everything is copied. */
  const copyDirectory = async (
    directory: PathHandle,
    path: string,
    wanted: PathSet | undefined,
    depth: number,
  ): Promise<void> => {
    ensurePermissions(directory, 0o500);
    for (const name of wanted ? wanted.children.keys() : listNames(directory, path)) {
      signal.throwIfAborted();
      const source = `${directory.path}/${name}`;
      const childPath = `${path}/${name}`;
      if (!lstatSync(source, { throwIfNoEntry: false })) continue;
      // This counts one entry, and throws if the outputs exceed the limits on entries or depth.
      budget.spend(1, depth);
      // The handle pins the entry, so that a persistent worker cannot swap it for a symlink that leaves the sandbox.
      using entry = openPathHandle(source);
      const wantedBelow = wanted?.children.get(name);
      // An entry is a declared output (`isMember`), lies inside one, or is merely a parent directory of one.
      const isOutput = !wantedBelow || wantedBelow.isMember;
      if (entry.stats.isDirectory()) {
        mkdirSync(to + childPath);
        await copyDirectory(entry, childPath, isOutput ? undefined : wantedBelow, depth + 1);
      } else if (!isOutput) {
        continue;
      } else if (entry.stats.isSymbolicLink()) {
        symlinkSync(readlinkSync(source, 'buffer'), to + childPath);
      } else {
        await copyRegularFile(entry, childPath);
      }
      if (isOutput) copyProperties(entry, to + childPath);
      await yieldIfDue();
    }
  };
  const copyRegularFile = async (file: PathHandle, path: string): Promise<void> => {
    if (!file.stats.isFile()) throw outputError(path, 'is not a file, a directory or a link');
    if (file.stats.size > maxBlobSize) throw outputError(path, describeOversizedOutput(maxBlobSize));
    totalSize += Number(file.stats.size);
    if (totalSize > diskLimit) throw outputsTooLongError(diskLimit);
    ensurePermissions(file, 0o400);
    await copyFile(file.path, to + path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
  };

  const wanted = new PathSet(outputs);
  using root = openPathHandle(from);
  // If the root itself is in the set, the whole input root is an output directory.
  await copyDirectory(root, '', wanted.isMember ? undefined : wanted, 0).catch((error) => {
    if (!hasErrno(error, 'ENAMETOOLONG')) throw error;
    throw new KilnError(Code.FAILED_PRECONDITION, "an output's path is too long for the worker's file system");
  });
}

function listNames(directory: PathHandle, path: string): string[] {
  const names = readdirSync(directory.path, 'buffer');
  if (!names.every((name) => isUtf8(name))) throw outputError(path, 'contains a name that is not UTF-8');
  return names.map(String);
}

function copyProperties({ stats }: PathHandle, path: string): void {
  setTime(path, nanosToTimestamp(stats.mtimeNs));
  if (!stats.isSymbolicLink()) chmodSync(path, Number(stats.mode) & PERMISSION_BITS);
}

function outputError(path: string, problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `the output ${quote(path.slice(1))} ${problem}`);
}
