import { isUtf8 } from 'node:buffer';
import { chmodSync, constants, lstatSync, mkdirSync, readdirSync, readlinkSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { create } from '@bufbuild/protobuf';
import { TimestampSchema } from '@bufbuild/protobuf/wkt';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { Code, hasErrno, KilnError, quote } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import type { DeclaredOutput } from '../../../protocol/command.ts';
import { TreeBudget, type TreeLimits } from '../../../protocol/tree.ts';
import { applyMtime, PERMISSION_BITS } from '../staging.ts';
import { ensurePermissions, openPathHandle, type PathHandle } from './path-handle.ts';
import { PathSet } from './path-set.ts';

export interface CopyOutputsOptions {
  readonly from: string;
  /** An empty folder. */
  readonly to: string;
  readonly outputs: readonly DeclaredOutput[];
  readonly limits: TreeLimits;
  readonly maxBlobSize: number;
  readonly signal: AbortSignal;
}

const NANOS_PER_SECOND = 1_000_000_000n;

/** Copies the declared outputs out of a workspace, to where nothing can change them while they are hashed and sent. */
export async function copyOutputs({
  from,
  to,
  outputs,
  limits,
  maxBlobSize,
  signal,
}: CopyOutputsOptions): Promise<void> {
  const budget = new TreeBudget(limits, Code.FAILED_PRECONDITION);

  /** With no `wanted`, it is inside an output, and all is wanted. */
  const copyDirectory = async (
    directory: PathHandle,
    path: string,
    wanted: PathSet | undefined,
    depth: number,
  ): Promise<void> => {
    ensurePermissions(directory, 0o500);
    for (const name of wanted ? wanted.children.keys() : listNames(directory, path)) {
      signal.throwIfAborted();
      const [source, childPath] = [`${directory.path}/${name}`, `${path}/${name}`];
      if (!lstatSync(source, { throwIfNoEntry: false })) continue;
      budget.spend(1, depth);
      using entry = openPathHandle(source);
      const wantedBelow = wanted?.children.get(name);
      const isOutput = !wantedBelow || wantedBelow.isMember;
      if (entry.stats.isDirectory()) {
        mkdirSync(to + childPath);
        await copyDirectory(entry, childPath, isOutput ? undefined : wantedBelow, depth + 1);
      } else if (!isOutput) continue;
      else if (entry.stats.isSymbolicLink()) symlinkSync(readlinkSync(source, 'buffer'), to + childPath);
      else await copyRegularFile(entry, childPath);
      if (isOutput) copyProperties(entry, to + childPath);
      await yieldIfDue();
    }
  };
  const copyRegularFile = async (file: PathHandle, path: string): Promise<void> => {
    if (!file.stats.isFile()) throw outputError(path, 'is not a file, a directory or a link');
    if (file.stats.size > maxBlobSize)
      throw outputError(path, `is over ${formatSize(maxBlobSize)} (the limit blob-size)`);
    ensurePermissions(file, 0o400);
    await copyFile(file.path, to + path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
  };

  const wanted = new PathSet(outputs);
  using root = openPathHandle(from);
  await copyDirectory(root, '', wanted.isMember ? undefined : wanted, 0).catch((error) => {
    if (!hasErrno(error, 'ENAMETOOLONG')) throw error;
    throw new KilnError(Code.FAILED_PRECONDITION, "an output's path is too long for the worker's disk");
  });
}

function listNames(directory: PathHandle, path: string): string[] {
  const names = readdirSync(directory.path, 'buffer');
  if (!names.every((name) => isUtf8(name))) throw outputError(path, 'holds a name that is not UTF-8');
  return names.map(String);
}

function copyProperties({ stats }: PathHandle, path: string): void {
  const nanos = ((stats.mtimeNs % NANOS_PER_SECOND) + NANOS_PER_SECOND) % NANOS_PER_SECOND;
  const seconds = (stats.mtimeNs - nanos) / NANOS_PER_SECOND;
  applyMtime(path, { mtime: create(TimestampSchema, { seconds, nanos: Number(nanos) }) });
  if (!stats.isSymbolicLink()) chmodSync(path, Number(stats.mode) & PERMISSION_BITS);
}

function outputError(path: string, problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `the output ${quote(path.slice(1))} ${problem}`);
}
