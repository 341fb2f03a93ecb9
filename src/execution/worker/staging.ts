import { chmodSync, constants, linkSync, lstatSync, lutimesSync, mkdirSync, symlinkSync } from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Timestamp } from '@bufbuild/protobuf/wkt';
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
  /** The action's hold on its files in the input cache, which provides their paths. */
  readonly inputLease: InputLease;
  readonly signal: AbortSignal;
}

/** The mode bits that a client may set. Leaving out setuid and setgid means that no such file is ever created. */
export const PERMISSION_BITS = 0o1777;

/**
 * Lays out an action's inputs under the empty directory `root`, as hard links into the input cache where possible. It
 * also creates the working directory and the parent directories of the outputs.
 */
export async function stageInputs({ root, tree, command, inputLease, signal }: StageInputsOptions): Promise<void> {
  const outputs = new Set(command.outputs.map(({ segments }) => join(root, ...segments)));
  const outputNames = new Set(command.outputs.map(({ segments }) => segments.at(-1)));
  /**
   * Linking to a cached file can fail, as when the file has too many links. It is then copied, and this map records the
   * copy, so that later inputs with the same contents link to the copy.
   */
  const linkSources = new Map<string, string>();
  const directoryProperties: [string, NodeProperties][] = [];

  // An input with its own mtime or mode needs a copy, because hard links share those. So does an input that is also an
  // output, because writing to a hard link would change the cached file.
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
    // Link synchronously wherever possible. The files that need a copy, which is asynchronous, follow afterwards.
    const unlinked: InputFile[] = [];
    await forEachYielding(directory.files, (file) => {
      const cached = inputLease.getPath(file);
      const target = `${path}/${file.name}`;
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
  // Directory properties go last, because creating an entry changes a directory's mtime, and a read-only mode would
  // keep entries from being created.
  for (const [path, properties] of directoryProperties) applyProperties(path, properties);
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

export function hasMtimeOrMode({ properties }: InputFile): boolean {
  return properties !== undefined && (properties.mtime !== undefined || properties.unixMode !== undefined);
}

/**
 * Creates a hard link. Returns false if the file has reached its maximum link count, or links are not possible here.
 */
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

/** Sets a path's mtime from its node properties, if they have one. It does not follow a symlink. */
export function applyMtime(path: string, properties: Pick<NodeProperties, 'mtime'> | undefined): void {
  if (!properties?.mtime) return;
  // The time is passed as a string, because Node treats a negative number as "now".
  const seconds = String(toFloatingSeconds(properties.mtime));
  lutimesSync(path, seconds, seconds);
}

/**
 * Converts a time to the floating-point seconds that Node takes, which can hold microseconds but not nanoseconds. The
 * result is rounded up, so that the file's time is still in the right microsecond after Node has truncated it.
 */
function toFloatingSeconds({ seconds, nanos }: Timestamp): number {
  const wholeSeconds = Number(seconds);
  const wantedNanos = nanos - (nanos % 1000);
  const time = wholeSeconds + wantedNanos / 1e9;
  const isBelow = (time - wholeSeconds) * 1e9 < wantedNanos;
  return isBelow ? time + Math.abs(time) * Number.EPSILON : time;
}

/** Creates each level separately, because a recursive mkdir would follow an input symlink out of the root. */
function makeDirectories(root: string, segments: readonly string[], field: string): void {
  let path = root;
  for (const segment of segments) {
    path = `${path}/${segment}`;
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats) {
      mkdirSync(path);
    } else if (!stats.isDirectory()) {
      throw invalidArgument(field, `${quote(path.slice(root.length + 1))} is an input that is not a directory`);
    }
  }
}
