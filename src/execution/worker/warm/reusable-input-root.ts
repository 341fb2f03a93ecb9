import { hash } from 'node:crypto';
import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readlinkSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
} from 'node:fs';
import { EMPTY_INPUT_DIRECTORY, type InputDirectory } from '../../../cache/trees/input-tree.ts';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import type { CheckedCommand, DeclaredOutput } from '../../../protocol/command.ts';
import { TreeBudget, type TreeLimits } from '../../../protocol/tree.ts';
import type { ActionDirectory } from '../action-directories.ts';
import { createCtimeFence } from '../inputs/ctime-fence.ts';
import { cloneFile, getDirectoryMode, getFileMode, setTime } from '../inputs/input-files.ts';
import type { InputLease } from '../inputs/input-lease.ts';
import { PathSet } from '../inputs/path-set.ts';
import { listRequiredDirectories, translatePathError } from '../inputs/staging.ts';
import { InputHistory } from './input-history.ts';
import { openPathHandle, type PathHandle } from './path-handle.ts';

export interface InputRootContents {
  readonly tree: InputDirectory;
  readonly command: CheckedCommand;
  /** The action's hold on its files in the input cache, from which they are copied. */
  readonly inputLease: InputLease;
  /**
   * If set, the workspace is preserved, as the platform property `preserve-workspace` asks: files from earlier actions
   * stay, except for their declared outputs and the earlier inputs for which this returns true.
   */
  readonly shouldCleanInput: ((path: string) => boolean) | undefined;
  /** Whether a process or a file that outlives an action may remember the inputs' mtimes. */
  readonly remembersTimes: boolean;
  readonly limits: TreeLimits;
  readonly signal: AbortSignal;
}

/** An input file's state just after it was staged. A later sync uses it to tell whether the file can be kept. */
interface StagedFile {
  /** Identifies the file's content, mode and mtime. It is empty if the file must not be taken as unmodified. */
  readonly fingerprint: string;
  readonly inode: number;
  readonly changedAt: number;
  readonly modifiedAt: number;
}

/**
 * One directory in the walk of a sync. Each `PathSet` is a trie, narrowed to the paths at and below this directory, so
 * its `isMember` says whether the directory itself is in the set.
 */
interface WalkPosition {
  /** The directory's path from the root, with a trailing slash. It is empty for the root itself. */
  readonly prefix: string;
  readonly depth: number;
  readonly inputs: InputDirectory;
  /** The directories that must exist, whether or not they are inputs. */
  readonly requiredDirectories: PathSet | undefined;
  readonly outputs: PathSet | undefined;
  /** The outputs of this action and of the previous one, which are never preserved. */
  readonly stale: PathSet | undefined;
  /** Whether the directory is an input, or one that the command requires. */
  readonly isStaged: boolean;
  /** Whether entries that are not inputs may stay in this directory. */
  readonly preserves: boolean;
}

interface SyncPass extends InputRootContents {
  readonly budget: TreeBudget;
  readonly staged: Map<string, StagedFile>;
  readonly created: Set<string>;
  readonly history: InputHistory | undefined;
}

/**
 * An input root that is reused by one action after another. Its files are copies rather than hard links into the input
 * cache. A process that outlives its action could otherwise edit a cached file after it had been checked and leased to
 * another action.
 */
export class ReusableInputRoot {
  readonly directory: ActionDirectory;
  #staged = new Map<string, StagedFile>();
  #previousOutputs: readonly DeclaredOutput[] = [];
  /** A timestamp from the end of the last sync. A file with a lower ctime has not been changed since. */
  #fence = 0;
  #history: InputHistory | undefined;

  constructor(directory: ActionDirectory) {
    this.directory = directory;
  }

  /**
   * Makes the root hold an action's inputs and, unless it is preserved, nothing else. Inputs that are already there and
   * unmodified are kept. Returns the paths that had to be created. If it throws, the root must not be used again.
   */
  async sync(contents: InputRootContents): Promise<ReadonlySet<string>> {
    const { tree, command, shouldCleanInput, limits } = contents;
    // The walk visits the previous action's entries as well as this one's, so it needs twice the budget of one tree.
    const budget = new TreeBudget({ ...limits, treeEntries: 2 * limits.treeEntries });
    if (contents.remembersTimes) this.#history ??= new InputHistory(2 * limits.treeEntries);
    const pass: SyncPass = { ...contents, budget, staged: new Map(), created: new Set(), history: this.#history };
    const position = {
      prefix: '',
      depth: 0,
      inputs: tree,
      isStaged: true,
      preserves: shouldCleanInput !== undefined,
      requiredDirectories: new PathSet(listRequiredDirectories(command)),
      outputs: new PathSet(command.outputs),
      stale: new PathSet([...command.outputs, ...this.#previousOutputs]),
    };
    await this.#syncDirectory(pass, this.directory.root, position).catch((error) => {
      throw translatePathError(error);
    });
    this.#staged = pass.staged;
    this.#previousOutputs = command.outputs;
    this.#fence = await createCtimeFence(this.directory.scratch);
    return pass.created;
  }

  async #syncDirectory(pass: SyncPass, path: string, given: WalkPosition): Promise<void> {
    pass.signal.throwIfAborted();
    // This checks only the depth. `#prune` counts the entries.
    pass.budget.spend(0, given.depth);
    const position = { ...given, preserves: given.preserves && !given.stale?.isMember };
    const { prefix, inputs } = position;
    // `directory.path` leads to the opened directory even if a leftover process renames or replaces `path`.
    using directory = openExpectedKind(path, 'isDirectory');
    chmodSync(directory.path, 0o755);
    const directories = new Map(inputs.directories.map(({ name, directory }) => [name, directory]));
    const nonDirectories = new Set([...inputs.files, ...inputs.links].map(({ name }) => name));
    for (const name of position.requiredDirectories?.children.keys() ?? []) {
      if (nonDirectories.has(name)) {
        throw invalidArgument('command', `${quote(prefix + name)} is an input that is not a directory`);
      }
      if (!directories.has(name)) directories.set(name, EMPTY_INPUT_DIRECTORY);
    }
    const kept = await this.#prune(pass, directory, position, directories);

    for (const file of inputs.files) {
      if (!kept.has(file.name)) await stageFile(pass, file, `${directory.path}/${file.name}`, position);
      await yieldIfDue();
    }
    for (const { name, target, nodeProperties } of inputs.links) {
      if (!kept.has(name)) symlinkSync(target, `${directory.path}/${name}`);
      setTime(`${directory.path}/${name}`, nodeProperties?.mtime ?? pass.history?.getTime(prefix + name, target));
      await yieldIfDue();
    }
    for (const [name, child] of directories) {
      if (!kept.has(name)) mkdirSync(`${directory.path}/${name}`);
      await this.#syncDirectory(pass, `${directory.path}/${name}`, descend(position, name, child));
    }
    const names = [...nonDirectories, ...directories.keys()];
    for (const name of names) if (!kept.has(name)) pass.created.add(prefix + name);
    // A preserved directory that is not an input keeps the time that the earlier actions gave it.
    if (position.isStaged) {
      setTime(path, inputs.properties?.mtime ?? pass.history?.getTime(prefix, hash('sha256', names.join('/'))));
    }
    if (inputs.properties) chmodSync(directory.path, getDirectoryMode(inputs.properties));
  }

  /** Removes the entries of a directory that are unwanted or were modified. Returns the names of those that remain. */
  async #prune(
    pass: SyncPass,
    directory: PathHandle,
    position: WalkPosition,
    directories: ReadonlyMap<string, unknown>,
  ): Promise<Set<string>> {
    const files = new Map(position.inputs.files.map((file) => [file.name, file]));
    const links = new Map(position.inputs.links.map(({ name, target }) => [name, target]));
    const kept = new Set<string>();
    for (const name of readdirSync(directory.path)) {
      pass.budget.spend(1, position.depth);
      const entry = `${directory.path}/${name}`;
      const path = position.prefix + name;
      const stats = lstatSync(entry);
      const file = files.get(name);
      const previous = this.#staged.get(path);
      let keep: boolean;
      if (file) {
        const isSame = previous?.fingerprint === computeFingerprint(file, position) && stats.ino === previous.inode;
        keep = isSame && stats.ctimeMs === previous.changedAt && stats.ctimeMs < this.#fence;
      } else if (links.has(name)) {
        keep = stats.isSymbolicLink() && readlinkSync(entry) === links.get(name);
      } else if (directories.has(name)) {
        keep = stats.isDirectory();
      } else {
        const isStaleOutput = position.stale?.children.get(name)?.isMember;
        keep = position.preserves && !isStaleOutput && !(previous && pass.shouldCleanInput?.(path));
      }

      if (keep) kept.add(name);
      // What an action wrote over an input may have been read, or built from, so the restored input must look newer.
      if (file && !keep && stats.mtimeMs !== previous?.modifiedAt) pass.history?.markChanged(path);
      if (keep && previous) {
        // If the file was staged in the same clock tick as the fence, an edit might not have changed its ctime. Clear
        // its fingerprint, so that a later sync with a newer fence does not take it to be unmodified.
        pass.staged.set(path, previous.changedAt < this.#fence ? previous : { ...previous, fingerprint: '' });
      }
      if (!stats.isDirectory()) {
        if (!keep) unlinkSync(entry);
      } else if (!directories.has(name)) {
        // A directory that is not an input is pruned by syncing it to an empty one.
        const below = descend(position, name, EMPTY_INPUT_DIRECTORY);
        await this.#syncDirectory(pass, entry, { ...below, isStaged: false, preserves: keep });
        if (!keep) rmdirSync(entry);
      }
      await yieldIfDue();
    }
    return kept;
  }
}

function descend(
  { prefix, depth, requiredDirectories, outputs, stale, preserves }: WalkPosition,
  name: string,
  inputs: InputDirectory,
): WalkPosition {
  return {
    prefix: `${prefix}${name}/`,
    depth: depth + 1,
    inputs,
    isStaged: true,
    preserves,
    requiredDirectories: requiredDirectories?.children.get(name),
    outputs: outputs?.children.get(name),
    stale: stale?.children.get(name),
  };
}

async function stageFile(
  { inputLease, staged, history }: SyncPass,
  file: InputFile,
  path: string,
  position: WalkPosition,
): Promise<void> {
  await cloneFile(inputLease.getPath(file), path, file.digest.size);
  using copy = openExpectedKind(path, 'isFile');
  setTime(path, file.properties?.mtime ?? history?.getTime(position.prefix + file.name, file.key));
  chmodSync(copy.path, computeMode(file, position));
  const { ino, ctimeMs, mtimeMs } = lstatSync(path);
  staged.set(position.prefix + file.name, {
    fingerprint: computeFingerprint(file, position),
    inode: ino,
    changedAt: ctimeMs,
    modifiedAt: mtimeMs,
  });
}

function computeMode(file: InputFile, { outputs }: WalkPosition): number {
  return getFileMode(file, outputs?.children.get(file.name)?.isMember === true);
}

function computeFingerprint(file: InputFile, position: WalkPosition): string {
  const mtime = file.properties?.mtime;
  // `file.key` stands for the file's digest and executable bit.
  return `${file.key} ${computeMode(file, position)} ${mtime?.seconds} ${mtime?.nanos}`;
}

function openExpectedKind(path: string, isExpectedKind: 'isFile' | 'isDirectory'): PathHandle {
  const entry = openPathHandle(path);
  if (entry.stats[isExpectedKind]()) return entry;
  entry[Symbol.dispose]();
  throw new Error('a process changed the workspace while its inputs were being staged');
}
