import { chmodSync, constants, linkSync, lstatSync, lutimesSync, mkdirSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { InputFolder } from '../../cache/trees/input-tree.ts';
import type { InputFile } from '../../cache/trees/listing.ts';
import { pace, paceEach } from '../../lib/async/pace.ts';
import { hasErrno, invalidArgument, quote } from '../../lib/errors.ts';
import type { CheckedCommand } from '../../protocol/command.ts';
import type { NodeProperties } from '../../protocol/proto/reapi.ts';
import type { Loan } from './loan.ts';

export interface Staging {
  readonly root: string;
  readonly tree: InputFolder;
  readonly command: CheckedCommand;
  readonly loan: Loan;
  readonly signal: AbortSignal;
}

/** No set-user-id file is ever made for a caller. */
export const PERMISSION_BITS = 0o1777;

/** Lays out the inputs under `root`, and makes the working directory and the folders that outputs go in. */
export async function stage({ root, tree, command, loan, signal }: Staging): Promise<void> {
  const outputs = new Set(command.outputs.map(({ segments }) => join(root, ...segments)));
  const outputNames = new Set(command.outputs.map(({ segments }) => segments.at(-1)));
  /** For a cached file that can take no more links: the copy that takes them now. */
  const standIns = new Map<string, string>();
  const dressed: [string, NodeProperties][] = [];

  // Links share their times and mode, and an input that is also an output is there to be written.
  const isPrivate = (file: InputFile, path: string): boolean =>
    isDressed(file) || (outputNames.has(file.name) && outputs.has(path));
  const placeSlowly = async (file: InputFile, path: string): Promise<void> => {
    const cached = loan.pathOf(file);
    if (isPrivate(file, path)) {
      await copy(cached, path);
      chmodSync(path, file.executable ? 0o755 : 0o644);
      if (file.properties) dress(path, file.properties);
    } else if (!link(standIns.get(cached) ?? cached, path)) {
      await copy(cached, path);
      standIns.set(cached, path);
    }
  };
  const placeFolder = async (folder: InputFolder, path: string): Promise<void> => {
    signal.throwIfAborted();
    const unlinked: InputFile[] = [];
    await paceEach(folder.files, (file) => {
      const [cached, target] = [loan.pathOf(file), `${path}/${file.name}`];
      if (isPrivate(file, target) || !link(standIns.get(cached) ?? cached, target)) unlinked.push(file);
    });
    for (const file of unlinked) {
      await placeSlowly(file, `${path}/${file.name}`);
      await pace();
    }
    for (const { name, target, nodeProperties } of folder.links) {
      symlinkSync(target, `${path}/${name}`);
      setTime(`${path}/${name}`, nodeProperties);
      await pace();
    }
    for (const child of folder.folders) {
      mkdirSync(`${path}/${child.name}`);
      await placeFolder(child.folder, `${path}/${child.name}`);
      await pace();
    }
    if (folder.properties) dressed.push([path, folder.properties]);
  };

  try {
    await placeFolder(tree, root);
    for (const { segments, field } of foldersFor(command)) makeFolders(root, segments, field);
  } catch (error) {
    throw blameNames(error);
  }
  // Last, since making anything in a folder changes its time, and its mode may forbid that.
  for (const [path, properties] of dressed) dress(path, properties);
}

/** The folders that a command expects to find, among its inputs or not, each with the field that asks for it. */
export function foldersFor(command: CheckedCommand): { segments: readonly string[]; field: string }[] {
  const forOutputs = command.outputs.map(({ segments, kind }) => {
    // The protocol leaves an output directory to the action. Bazel's rules count on finding it made, and the
    // versions that still use `output_directories` do not all send it as an input. Bazel is known by the path:
    // the name that a client gives itself is outside the action's digest, so must not change its result.
    const itself = kind === 'directory' && segments.includes('bazel-out');
    return { segments: itself ? segments : segments.slice(0, -1), field: "an output's path" };
  });
  return [{ segments: command.workingDirectory, field: 'command.working_directory' }, ...forOutputs];
}

/** Some of the disk's refusals are the fault of the action's names. */
export function blameNames(error: unknown): unknown {
  if (hasErrno(error, 'ENAMETOOLONG')) return invalidArgument('action', "a path is too long for the worker's disk");
  if (hasErrno(error, 'EEXIST')) return invalidArgument('action', "two inputs' names are one on the worker's disk");
  return error;
}

export function isDressed({ properties }: InputFile): boolean {
  return properties !== undefined && (properties.mtime !== undefined || properties.unixMode !== undefined);
}

/** False if the file has as many links as it can, or the disk takes none. */
function link(source: string, path: string): boolean {
  try {
    linkSync(source, path);
    return true;
  } catch (error) {
    if (hasErrno(error, 'EMLINK', 'EXDEV', 'EPERM', 'ENOTSUP')) return false;
    throw error;
  }
}

function copy(source: string, path: string): Promise<void> {
  return copyFile(source, path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
}

function dress(path: string, properties: NodeProperties): void {
  setTime(path, properties);
  if (properties.unixMode !== undefined) chmodSync(path, properties.unixMode & PERMISSION_BITS);
}

export function setTime(path: string, properties: Pick<NodeProperties, 'mtime'> | undefined): void {
  if (!properties?.mtime) return;
  // As text, because Node takes a negative number for "now". The half keeps its rounding down to microseconds exact.
  const seconds = String(Number(properties.mtime.seconds) + (Math.floor(properties.mtime.nanos / 1e3) + 0.5) / 1e6);
  lutimesSync(path, seconds, seconds);
}

/** One step at a time: a recursive mkdir would follow a link among the inputs, out of the root. */
function makeFolders(root: string, segments: readonly string[], field: string): void {
  let path = root;
  for (const segment of segments) {
    path = `${path}/${segment}`;
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats) mkdirSync(path);
    else if (!stats.isDirectory()) {
      throw invalidArgument(field, `${quote(path.slice(root.length + 1))} is an input that is not a directory`);
    }
  }
}
