import type { ActionSummary } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import { getFileName, getRunfilePath, toRunfilePath } from './bazel-paths.ts';

/** A file that an action takes as an input. `hash` is empty for anything but a regular file. */
export interface ChangedFile {
  readonly path: string;
  readonly hash: string;
  readonly size: number;
}

/** Below this size, equal contents do not show that two files are the same output: small files often match by chance. */
export const MIN_DISTINCTIVE_SIZE = 1024;

/** Parses one side of an input's difference. For a file that is `[FUNCTION/]HASH/SIZE`, followed by its attributes. */
export function parseChangedFile(path: string, side = ''): ChangedFile {
  const [, hash = '', size = 0] = /^(?:\w+\/)?([0-9a-f]{32,})\/(\d+)/.exec(side) ?? [];
  return { path, hash, size: Number(size) };
}

/**
 * Whether an input is the output at `outputPath`, given that their contents are equal. Bazel can pass an output on under
 * another path: in a runfiles tree, or through a symlink that it creates itself.
 */
export function isSameFile({ path, size }: ChangedFile, outputPath: string): boolean {
  const runfile = getRunfilePath(path);
  if (runfile === undefined ? path.endsWith(getFileName(outputPath)) : runfile === toRunfilePath(outputPath))
    return true;
  // A generated file may be a copy of a source, and only Bazel's links to shared libraries are not named as outputs.
  return size >= MIN_DISTINCTIVE_SIZE && (runfile === undefined || runfile.startsWith('_solib'));
}

/** Finds the action behind an input, among those that have been added. */
export class OutputIndex<Action extends { readonly summary: Pick<ActionSummary, 'outputs'> }> {
  readonly #byPath = new Map<string, Action>();
  /** The output directories, by the path that they have in a runfiles tree. */
  readonly #runfileDirectories = new Map<string, Action>();
  /** The first output with each hash. Later ones are in `#byHashAndPath`, under their path in a runfiles tree. */
  readonly #byHash = new Map<string, { readonly path: string; readonly action: Action }>();
  readonly #byHashAndPath = new Map<string, Action>();
  /** The actions that are only in `#byPath` so far. The other maps are large, and are filled when a path is not enough. */
  readonly #pending: Action[] = [];

  add(action: Action, declaredPaths: readonly string[]): void {
    for (const path of declaredPaths) this.#byPath.set(path, action);
    this.#pending.push(action);
  }

  findByPath(path: string): Action | undefined {
    return findEnclosing(this.#byPath, path);
  }

  find(file: ChangedFile): Action | undefined {
    const runfile = getRunfilePath(file.path);
    const declared = runfile === undefined ? this.findByPath(file.path) : undefined;
    if (declared) return declared;
    for (const action of this.#pending.splice(0)) this.#addContents(action);
    if (runfile !== undefined) {
      const found =
        this.#byHashAndPath.get(`${file.hash} ${runfile}`) ?? findEnclosing(this.#runfileDirectories, runfile);
      if (found) return found;
    }
    const sameContents = this.#byHash.get(file.hash);
    return sameContents && isSameFile(file, sameContents.path) ? sameContents.action : undefined;
  }

  #addContents(action: Action): void {
    for (const [path, hash] of parseFileLines(action.summary.outputs)) {
      if (path.endsWith('/')) this.#runfileDirectories.set(toRunfilePath(path.slice(0, -1)), action);
      else if (this.#byHash.has(hash)) this.#byHashAndPath.set(`${hash} ${toRunfilePath(path)}`, action);
      else this.#byHash.set(hash, { path, action });
    }
  }
}

/** Looks up `path` and then each of its ancestors, because an output may be a directory. */
function findEnclosing<Action>(actions: ReadonlyMap<string, Action>, path: string): Action | undefined {
  for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) {
    const action = actions.get(path.slice(0, end));
    if (action) return action;
  }
  return undefined;
}
