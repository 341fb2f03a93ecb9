import { isUtf8 } from 'node:buffer';
import { chmodSync, constants, lstatSync, mkdirSync, readdirSync, readlinkSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { create } from '@bufbuild/protobuf';
import { TimestampSchema } from '@bufbuild/protobuf/wkt';
import { pace } from '../../../lib/async/pace.ts';
import { Code, hasErrno, KilnError, quote } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import type { DeclaredOutput } from '../../../protocol/command.ts';
import { TreeBudget, type TreeLimits } from '../../../protocol/tree.ts';
import { PERMISSION_BITS, setTime } from '../staging.ts';
import { PathSet } from './path-set.ts';
import { type Pin, permit, pin } from './pin.ts';

export interface Harvest {
  readonly from: string;
  /** An empty folder. */
  readonly to: string;
  readonly outputs: readonly DeclaredOutput[];
  readonly limits: TreeLimits;
  readonly maxBlobSize: number;
  readonly signal: AbortSignal;
}

const NANOSECONDS = 1_000_000_000n;

/** Copies the declared outputs out of a workspace, to where nothing can change them while they are hashed and sent. */
export async function harvest({ from, to, outputs, limits, maxBlobSize, signal }: Harvest): Promise<void> {
  const budget = new TreeBudget(limits, Code.FAILED_PRECONDITION);

  /** With no `wanted`, it is inside an output, and all is wanted. */
  const copyFolder = async (folder: Pin, path: string, wanted: PathSet | undefined, depth: number): Promise<void> => {
    permit(folder, 0o500);
    for (const name of wanted ? wanted.children.keys() : namesIn(folder, path)) {
      signal.throwIfAborted();
      const [source, inner] = [`${folder.path}/${name}`, `${path}/${name}`];
      if (!lstatSync(source, { throwIfNoEntry: false })) continue;
      budget.spend(1, depth);
      using entry = pin(source);
      const below = wanted?.children.get(name);
      const isOutput = !below || below.isMember;
      if (entry.stats.isDirectory()) {
        mkdirSync(to + inner);
        await copyFolder(entry, inner, isOutput ? undefined : below, depth + 1);
      } else if (!isOutput) continue;
      else if (entry.stats.isSymbolicLink()) symlinkSync(readlinkSync(source, 'buffer'), to + inner);
      else await copyPlain(entry, inner);
      if (isOutput) copyProperties(entry, to + inner);
      await pace();
    }
  };
  const copyPlain = async (file: Pin, path: string): Promise<void> => {
    if (!file.stats.isFile()) throw refusal(path, 'is not a file, a directory or a link');
    if (file.stats.size > maxBlobSize) throw refusal(path, `is over ${formatSize(maxBlobSize)} (the limit blob-size)`);
    permit(file, 0o400);
    await copyFile(file.path, to + path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
  };

  const wanted = new PathSet(outputs);
  using root = pin(from);
  await copyFolder(root, '', wanted.isMember ? undefined : wanted, 0).catch((error) => {
    if (!hasErrno(error, 'ENAMETOOLONG')) throw error;
    throw new KilnError(Code.FAILED_PRECONDITION, "an output's path is too long for the worker's disk");
  });
}

function namesIn(folder: Pin, path: string): string[] {
  const names = readdirSync(folder.path, 'buffer');
  if (!names.every((name) => isUtf8(name))) throw refusal(path, 'holds a name that is not UTF-8');
  return names.map(String);
}

function copyProperties({ stats }: Pin, path: string): void {
  const nanos = ((stats.mtimeNs % NANOSECONDS) + NANOSECONDS) % NANOSECONDS;
  const seconds = (stats.mtimeNs - nanos) / NANOSECONDS;
  setTime(path, { mtime: create(TimestampSchema, { seconds, nanos: Number(nanos) }) });
  if (!stats.isSymbolicLink()) chmodSync(path, Number(stats.mode) & PERMISSION_BITS);
}

function refusal(path: string, problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `the output ${quote(path.slice(1))} ${problem}`);
}
