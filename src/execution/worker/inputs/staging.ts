import { linkSync, lstatSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { forEachYielding, yieldIfDue } from '../../../lib/async/yield.ts';
import { hasErrno, invalidArgument, quote } from '../../../lib/errors.ts';
import type { CheckedCommand } from '../../../protocol/command.ts';
import type { NodeProperties } from '../../../protocol/proto/reapi.ts';
import type { FileTree } from './file-tree.ts';
import { cloneFile, getDirectoryMode, getFileMode, hasMtimeOrMode, setModeAndTime, setTime } from './input-files.ts';
import type { InputLease } from './input-lease.ts';

export interface StageInputsOptions {
  readonly root: string;
  readonly tree: FileTree;
  /** The command that will run in `root`, if any. */
  readonly command?: CheckedCommand;
  /** Provides a cached file for each of `listFiles(tree)`, which are asked for in that order. */
  readonly source: Pick<InputLease, 'takePath' | 'reserveSpace'>;
  /** If set, every file is a copy, and so has one link. */
  readonly copiesAll?: boolean;
  readonly signal?: AbortSignal;
}

interface PendingCopy {
  readonly file: InputFile;
  readonly cached: string;
  readonly target: string;
  readonly isOutput: boolean;
}

/**
 * Lays out inputs under the empty directory `root`, as hard links into the input cache where possible. It also creates
 * the command's working directory and the parent directories of its outputs.
 */
export async function stageInputs(options: StageInputsOptions): Promise<void> {
  const { root, tree, command, source, copiesAll, signal } = options;
  const outputs = new Set(command?.outputs.map(({ segments }) => join(root, ...segments)));
  const outputNames = new Set(command?.outputs.map(({ segments }) => segments.at(-1)));
  const directories = new Map<string, NodeProperties | undefined>();
  // Linking is synchronous. The files that need a copy follow afterwards, once there is space for them all.
  const copies: PendingCopy[] = [];

  const placeDirectory = async (directory: FileTree, path: string): Promise<void> => {
    signal?.throwIfAborted();
    await forEachYielding(directory.files, (file) => {
      const cached = source.takePath(file);
      const target = `${path}/${file.name}`;
      const isOutput = outputNames.has(file.name) && outputs.has(target);
      // An input with its own mtime or mode needs a copy, because hard links share those. So does an input that is also
      // an output, because writing to a hard link would change the cached file.
      const needsCopy = copiesAll || isOutput || hasMtimeOrMode(file);
      if (needsCopy || !tryLink(cached, target)) copies.push({ file, cached, target, isOutput });
    });
    for (const { name, target, nodeProperties } of directory.links) {
      symlinkSync(target, `${path}/${name}`);
      setTime(`${path}/${name}`, nodeProperties?.mtime);
      await yieldIfDue();
    }
    for (const child of directory.directories) {
      mkdirSync(`${path}/${child.name}`);
      await placeDirectory(child.directory, `${path}/${child.name}`);
      await yieldIfDue();
    }
    directories.set(path, directory.properties);
  };

  try {
    await placeDirectory(tree, root);
    await copyFiles(copies, options);
    const required = command ? listRequiredDirectories(command) : [];
    const created = required.flatMap(({ segments, field }) => makeDirectories(root, segments, field));
    // Times and modes go last and from the bottom up, because creating an entry changes a directory's mtime, and a
    // directory's mode may keep its entries from being created or reached.
    await forEachYielding(created, (path) => setModeAndTime(path, getDirectoryMode(undefined)));
    await forEachYielding(directories, ([path, properties]) =>
      setModeAndTime(path, getDirectoryMode(properties), properties?.mtime),
    );
  } catch (error) {
    throw translatePathError(error);
  }
}

async function copyFiles(copies: readonly PendingCopy[], { source, signal }: StageInputsOptions): Promise<void> {
  const files = copies.map(({ file }) => file);
  using _space = await source.reserveSpace(files, signal);
  for (const { file, cached, target, isOutput } of copies) {
    signal?.throwIfAborted();
    await cloneFile(cached, target, file.digest.size);
    setModeAndTime(target, getFileMode(file, isOutput), file.properties?.mtime);
    await yieldIfDue();
  }
}

/**
 * Lists the directories that must exist before a command runs. `field` names what requires each, for error messages.
 */
export function listRequiredDirectories(command: CheckedCommand): { segments: readonly string[]; field: string }[] {
  const forOutputs = command.outputs.map(({ segments, kind }) => {
    // The protocol leaves creating an output directory to the action. Bazel's rules expect it to exist, though, and not
    // every Bazel version that uses `output_directories` sends it as an input. Bazel is recognised by the path, because
    // a client's tool name is not part of the action digest, and so must not affect the result.
    const isBazelDirectory = kind === 'directory' && segments.includes('bazel-out');
    return { segments: isBazelDirectory ? segments : segments.slice(0, -1), field: "an output's path" };
  });
  return [{ segments: command.workingDirectory, field: 'command.working_directory' }, ...forOutputs];
}

/** Converts the file system errors that an action's own paths cause to INVALID_ARGUMENT, so that it is not retried. */
export function translatePathError(error: unknown): unknown {
  if (hasErrno(error, 'ENAMETOOLONG')) {
    return invalidArgument('action', "a path is too long for the worker's file system");
  }
  if (hasErrno(error, 'EEXIST')) {
    return invalidArgument('action', "two inputs' names collide on the worker's file system, which may ignore case");
  }
  return error;
}

/** Creates a hard link. Returns false if the file system has none, or allows the file no more. */
function tryLink(source: string, path: string): boolean {
  try {
    linkSync(source, path);
    return true;
  } catch (error) {
    if (hasErrno(error, 'EXDEV', 'EPERM', 'ENOTSUP', 'EMLINK')) return false;
    throw error;
  }
}

/**
 * Creates the missing directories of a path, and returns them. Each level is created separately, because a recursive
 * mkdir would follow an input symlink out of the root.
 */
function makeDirectories(root: string, segments: readonly string[], field: string): string[] {
  const created: string[] = [];
  let path = root;
  for (const segment of segments) {
    path = `${path}/${segment}`;
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats) {
      mkdirSync(path);
      created.push(path);
    } else if (!stats.isDirectory()) {
      throw invalidArgument(field, `${quote(path.slice(root.length + 1))} is an input that is not a directory`);
    }
  }
  return created;
}
