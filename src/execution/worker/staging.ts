import { chmodSync, constants, linkSync, lstatSync, lutimesSync, mkdirSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { InputDirectory } from '../../cache/trees/input-tree.ts';
import type { InputFile } from '../../cache/trees/listing.ts';
import { forEachYielding, yieldIfDue } from '../../lib/async/yield.ts';
import { hasErrno, invalidArgument, quote } from '../../lib/errors.ts';
import type { CheckedCommand } from '../../protocol/command.ts';
import type { NodeProperties } from '../../protocol/proto/reapi.ts';
import type { InputLease } from './input-lease.ts';

export interface StageInputsOptions {
  readonly root: string;
  readonly tree: InputDirectory;
  readonly command: CheckedCommand;
  readonly inputLease: InputLease;
  readonly signal: AbortSignal;
}

/** No set-user-id file is ever made for a caller. */
export const PERMISSION_BITS = 0o1777;

/** Lays out the inputs under `root`, and makes the working directory and the folders that outputs go in. */
export async function stageInputs({ root, tree, command, inputLease, signal }: StageInputsOptions): Promise<void> {
  const outputs = new Set(command.outputs.map(({ segments }) => join(root, ...segments)));
  const outputNames = new Set(command.outputs.map(({ segments }) => segments.at(-1)));
  /** For a cached file that can take no more links: the copy that takes them now. */
  const linkSources = new Map<string, string>();
  const directoryProperties: [string, NodeProperties][] = [];

  // Links share their times and mode, and an input that is also an output is there to be written.
  const needsOwnCopy = (file: InputFile, path: string): boolean =>
    hasMtimeOrMode(file) || (outputNames.has(file.name) && outputs.has(path));
  const linkOrCopy = async (file: InputFile, path: string): Promise<void> => {
    const cached = inputLease.getPath(file);
    if (needsOwnCopy(file, path)) {
      await copyExclusive(cached, path);
      chmodSync(path, file.executable ? 0o755 : 0o644);
      if (file.properties) applyProperties(path, file.properties);
    } else if (!tryLink(linkSources.get(cached) ?? cached, path)) {
      await copyExclusive(cached, path);
      linkSources.set(cached, path);
    }
  };
  const placeDirectory = async (directory: InputDirectory, path: string): Promise<void> => {
    signal.throwIfAborted();
    const unlinked: InputFile[] = [];
    await forEachYielding(directory.files, (file) => {
      const [cached, target] = [inputLease.getPath(file), `${path}/${file.name}`];
      if (needsOwnCopy(file, target) || !tryLink(linkSources.get(cached) ?? cached, target)) unlinked.push(file);
    });
    for (const file of unlinked) {
      await linkOrCopy(file, `${path}/${file.name}`);
      await yieldIfDue();
    }
    for (const { name, target, nodeProperties } of directory.links) {
      symlinkSync(target, `${path}/${name}`);
      applyMtime(`${path}/${name}`, nodeProperties);
      await yieldIfDue();
    }
    for (const child of directory.directories) {
      mkdirSync(`${path}/${child.name}`);
      await placeDirectory(child.directory, `${path}/${child.name}`);
      await yieldIfDue();
    }
    if (directory.properties) directoryProperties.push([path, directory.properties]);
  };

  try {
    await placeDirectory(tree, root);
    for (const { segments, field } of listRequiredDirectories(command)) makeDirectories(root, segments, field);
  } catch (error) {
    throw translatePathError(error);
  }
  // Last, since making anything in a folder changes its time, and its mode may forbid that.
  for (const [path, properties] of directoryProperties) applyProperties(path, properties);
}

/** The folders that a command expects to find, among its inputs or not, each with the field that asks for it. */
export function listRequiredDirectories(command: CheckedCommand): { segments: readonly string[]; field: string }[] {
  const forOutputs = command.outputs.map(({ segments, kind }) => {
    // The protocol leaves an output directory to the action. Bazel's rules count on finding it made, and the
    // versions that still use `output_directories` do not all send it as an input. Bazel is known by the path:
    // the name that a client gives itself is outside the action's digest, so must not change its result.
    const createsItself = kind === 'directory' && segments.includes('bazel-out');
    return { segments: createsItself ? segments : segments.slice(0, -1), field: "an output's path" };
  });
  return [{ segments: command.workingDirectory, field: 'command.working_directory' }, ...forOutputs];
}

/** Some of the disk's refusals are the fault of the action's names. */
export function translatePathError(error: unknown): unknown {
  if (hasErrno(error, 'ENAMETOOLONG')) return invalidArgument('action', "a path is too long for the worker's disk");
  if (hasErrno(error, 'EEXIST')) return invalidArgument('action', "two inputs' names are one on the worker's disk");
  return error;
}

export function hasMtimeOrMode({ properties }: InputFile): boolean {
  return properties !== undefined && (properties.mtime !== undefined || properties.unixMode !== undefined);
}

/** False if the file has as many links as it can, or the disk takes none. */
function tryLink(source: string, path: string): boolean {
  try {
    linkSync(source, path);
    return true;
  } catch (error) {
    if (hasErrno(error, 'EMLINK', 'EXDEV', 'EPERM', 'ENOTSUP')) return false;
    throw error;
  }
}

function copyExclusive(source: string, path: string): Promise<void> {
  return copyFile(source, path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE);
}

function applyProperties(path: string, properties: NodeProperties): void {
  applyMtime(path, properties);
  if (properties.unixMode !== undefined) chmodSync(path, properties.unixMode & PERMISSION_BITS);
}

export function applyMtime(path: string, properties: Pick<NodeProperties, 'mtime'> | undefined): void {
  if (!properties?.mtime) return;
  // As text, because Node takes a negative number for "now". The half keeps its rounding down to microseconds exact.
  const seconds = String(Number(properties.mtime.seconds) + (Math.floor(properties.mtime.nanos / 1e3) + 0.5) / 1e6);
  lutimesSync(path, seconds, seconds);
}

/** One step at a time: a recursive mkdir would follow a link among the inputs, out of the root. */
function makeDirectories(root: string, segments: readonly string[], field: string): void {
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
