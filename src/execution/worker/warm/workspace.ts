import {
  chmodSync,
  constants,
  copyFileSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readlinkSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
} from 'node:fs';
import { copyFile } from 'node:fs/promises';
import { EMPTY_FOLDER, type InputFolder } from '../../../cache/trees/input-tree.ts';
import type { InputFile } from '../../../cache/trees/listing.ts';
import { pace } from '../../../lib/async/pace.ts';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import { KiB } from '../../../lib/units.ts';
import type { CheckedCommand, DeclaredOutput } from '../../../protocol/command.ts';
import { TreeBudget, type TreeLimits } from '../../../protocol/tree.ts';
import type { ActionFolder } from '../action-folders.ts';
import { raiseFence } from '../change-time.ts';
import type { Loan } from '../loan.ts';
import { blameNames, foldersFor, isDressed, PERMISSION_BITS, setTime } from '../staging.ts';
import { PathSet } from './path-set.ts';
import { type Pin, pin } from './pin.ts';

export interface Contents {
  readonly tree: InputFolder;
  readonly command: CheckedCommand;
  readonly loan: Loan;
  /** If given, what earlier actions left stays, but for their declared outputs and those inputs that this picks. */
  readonly preserveBut: ((path: string) => boolean) | undefined;
  readonly limits: TreeLimits;
  readonly signal: AbortSignal;
}

/** An input, as it was put in place. */
interface Placed {
  /** Its content, properties and mode. */
  readonly form: string;
  readonly inode: number;
  readonly changedAt: number;
}

/** One folder of the walk. Each set is what lies at and below it. */
interface Place {
  /** From the root, and empty or with a slash at its end. */
  readonly prefix: string;
  readonly depth: number;
  readonly inputs: InputFolder;
  /** Those that must exist, inputs or not. */
  readonly folders: PathSet | undefined;
  readonly outputs: PathSet | undefined;
  /** This action's outputs and the last one's, of which nothing is preserved. */
  readonly stale: PathSet | undefined;
  readonly preserves: boolean;
}

interface Pass extends Contents {
  readonly budget: TreeBudget;
  readonly placed: Map<string, Placed>;
  readonly made: Set<string>;
}

const COPY = constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE;
/** Up to here, a copy takes less than a trip to another thread. */
const COPIED_IN_LINE = 256 * KiB;

/**
 * An input root that serves one action after another. Its files are copies, and not links into the cache: a process
 * that outlives an action could edit one long after it had been inspected and lent to another.
 */
export class Workspace {
  readonly folder: ActionFolder;
  #placed = new Map<string, Placed>();
  #outputs: readonly DeclaredOutput[] = [];
  #fence = 0;

  constructor(folder: ActionFolder) {
    this.folder = folder;
  }

  /**
   * Makes it hold an action's inputs and nothing else, leaving those that are there and untouched. Returns the paths
   * that had to be made. After a failure it is of no more use.
   */
  async fill(contents: Contents): Promise<ReadonlySet<string>> {
    const { tree, command, preserveBut, limits } = contents;
    // It walks the old entries as well as the new, so the limits on one tree would be too tight.
    const budget = new TreeBudget({ ...limits, treeEntries: 2 * limits.treeEntries });
    const pass: Pass = { ...contents, budget, placed: new Map(), made: new Set() };
    const place = {
      ...{ prefix: '', depth: 0, inputs: tree, preserves: preserveBut !== undefined },
      folders: new PathSet(foldersFor(command)),
      outputs: new PathSet(command.outputs),
      stale: new PathSet([...command.outputs, ...this.#outputs]),
    };
    await this.#fillFolder(pass, this.folder.root, place).catch((error) => {
      throw blameNames(error);
    });
    this.#placed = pass.placed;
    this.#outputs = command.outputs;
    this.#fence = await raiseFence(this.folder.scratch);
    return pass.made;
  }

  async #fillFolder(pass: Pass, path: string, given: Place): Promise<void> {
    pass.signal.throwIfAborted();
    pass.budget.spend(0, given.depth);
    const place = { ...given, preserves: given.preserves && !given.stale?.isMember };
    const { prefix, inputs } = place;
    using folder = pinned(path, 'isDirectory');
    chmodSync(folder.path, 0o755);
    const folders = new Map(inputs.folders.map(({ name, folder }) => [name, folder]));
    const others = new Set([...inputs.files, ...inputs.links].map(({ name }) => name));
    for (const name of place.folders?.children.keys() ?? []) {
      if (others.has(name))
        throw invalidArgument('command', `${quote(prefix + name)} is an input that is not a directory`);
      if (!folders.has(name)) folders.set(name, EMPTY_FOLDER);
    }
    const kept = await this.#prune(pass, folder, place, folders);

    for (const file of inputs.files) {
      if (!kept.has(file.name)) await placeFile(pass, file, `${folder.path}/${file.name}`, place);
      await pace();
    }
    for (const { name, target, nodeProperties } of inputs.links) {
      if (!kept.has(name)) symlinkSync(target, `${folder.path}/${name}`);
      setTime(`${folder.path}/${name}`, nodeProperties);
      await pace();
    }
    for (const [name, child] of folders) {
      if (!kept.has(name)) mkdirSync(`${folder.path}/${name}`);
      await this.#fillFolder(pass, `${folder.path}/${name}`, below(place, name, child));
    }
    for (const name of [...others, ...folders.keys()]) if (!kept.has(name)) pass.made.add(prefix + name);
    setTime(path, inputs.properties);
    if (inputs.properties?.unixMode !== undefined) chmodSync(folder.path, inputs.properties.unixMode & PERMISSION_BITS);
  }

  /** Removes what does not belong in a folder. Returns the names that are left. */
  async #prune(pass: Pass, folder: Pin, place: Place, folders: ReadonlyMap<string, unknown>): Promise<Set<string>> {
    const files = new Map(place.inputs.files.map((file) => [file.name, file]));
    const links = new Map(place.inputs.links.map(({ name, target }) => [name, target]));
    const kept = new Set<string>();
    for (const name of readdirSync(folder.path)) {
      pass.budget.spend(1, place.depth);
      const [entry, path] = [`${folder.path}/${name}`, place.prefix + name];
      const [stats, file, before] = [lstatSync(entry), files.get(name), this.#placed.get(path)];
      let keeps: boolean;
      if (file) {
        const isSame = before?.form === formOf(file, place) && stats.ino === before.inode;
        keeps = isSame && stats.ctimeMs === before.changedAt && stats.ctimeMs < this.#fence;
      } else if (links.has(name)) keeps = stats.isSymbolicLink() && readlinkSync(entry) === links.get(name);
      else if (folders.has(name)) keeps = stats.isDirectory();
      else
        keeps = place.preserves && !place.stale?.children.get(name)?.isMember && !(before && pass.preserveBut?.(path));

      if (keeps) kept.add(name);
      // An edit within the tick of its placing does not show, and a later fence must not vouch for it.
      if (keeps && before) pass.placed.set(path, before.changedAt < this.#fence ? before : { ...before, form: '' });
      if (!stats.isDirectory()) {
        if (!keeps) unlinkSync(entry);
      } else if (!folders.has(name)) {
        await this.#fillFolder(pass, entry, { ...below(place, name, EMPTY_FOLDER), preserves: keeps });
        if (!keeps) rmdirSync(entry);
      }
      await pace();
    }
    return kept;
  }
}

function below({ prefix, depth, folders, outputs, stale, preserves }: Place, name: string, inputs: InputFolder): Place {
  return {
    ...{ prefix: `${prefix}${name}/`, depth: depth + 1, inputs, preserves },
    folders: folders?.children.get(name),
    outputs: outputs?.children.get(name),
    stale: stale?.children.get(name),
  };
}

async function placeFile({ loan, placed }: Pass, file: InputFile, path: string, place: Place): Promise<void> {
  if (file.digest.size <= COPIED_IN_LINE) copyFileSync(loan.pathOf(file), path, COPY);
  else await copyFile(loan.pathOf(file), path, COPY);
  using copy = pinned(path, 'isFile');
  setTime(path, file.properties);
  chmodSync(copy.path, modeOf(file, place));
  const { ino, ctimeMs } = lstatSync(path);
  placed.set(place.prefix + file.name, { form: formOf(file, place), inode: ino, changedAt: ctimeMs });
}

/** As in an ordinary action's root. */
function modeOf(file: InputFile, { outputs }: Place): number {
  const isWritable = isDressed(file) || outputs?.children.get(file.name)?.isMember;
  const usual = (file.executable ? 0o555 : 0o444) | (isWritable ? 0o200 : 0);
  return (file.properties?.unixMode ?? usual) & PERMISSION_BITS;
}

function formOf(file: InputFile, place: Place): string {
  const mtime = file.properties?.mtime;
  return `${file.key} ${modeOf(file, place)} ${mtime?.seconds} ${mtime?.nanos}`;
}

function pinned(path: string, isKind: 'isFile' | 'isDirectory'): Pin {
  const entry = pin(path);
  if (entry.stats[isKind]()) return entry;
  entry[Symbol.dispose]();
  throw new Error('a process changed the workspace while it was being filled');
}
