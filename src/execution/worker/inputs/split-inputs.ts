import type { InputFile } from '../../../cache/trees/listing.ts';
import { forEachYielding, yieldIfDue } from '../../../lib/async/yield.ts';
import { MiB } from '../../../lib/units.ts';
import type { CheckedCommand } from '../../../protocol/command.ts';
import type { FileTree } from './file-tree.ts';
import { toDiskSize } from './input-cache.ts';
import { PathSet } from './path-set.ts';
import { listRequiredDirectories } from './staging.ts';

/** A part of an input root, with the directories that lead to it. It becomes one lower layer of an overlay mount. */
export interface LayerContents {
  readonly tree: FileTree;
  /** An estimate of the disk space that the part takes. */
  readonly size: number;
}

/** An input root as parts that have only directories in common. */
export interface SplitInputs {
  /** What is staged in the action's own directory, which is the overlay's upper layer. */
  readonly own: FileTree;
  readonly layers: readonly LayerContents[];
}

/** Less than this is not worth a layer. */
const MIN_LAYER_SIZE = MiB;
/** Each layer slows the mount and the lookups in it, and all their paths must fit in 4096 bytes of mount options. */
const MAX_LAYERS = 64;
const ENTRY_SIZE = toDiskSize(0);

/**
 * Splits the bulk of an input root into layers, for actions to share. A layer is one large file, or a run of a
 * directory's entries that are large together. The cuts in a directory depend only on what is in it and on the layer
 * size, so a toolchain gives the same layers in most actions, and a changed file changes few layers.
 *
 * Nothing at or below an output's path is put in a layer. The upper layer thus holds every output whole and without
 * whiteouts, whatever the action renamed or deleted, and outputs are collected from it as from any directory.
 */
export async function splitInputs(tree: FileTree, command: CheckedCommand): Promise<SplitInputs> {
  for (let layerSize = MIN_LAYER_SIZE; ; layerSize *= 4) {
    const split = await splitBySize(tree, command, layerSize);
    if (split.layers.length <= MAX_LAYERS) return split;
  }
}

/** One directory in the walk of a split. Each `PathSet` is narrowed to the paths at and below it. */
interface SplitPosition {
  readonly outputs: PathSet | undefined;
  /** This is set for the root, the working directory, the outputs' parents, and the directories that lead to those. */
  readonly required: PathSet | undefined;
  /** Wraps a part of the directory in the directories that lead to it. */
  readonly wrap: (part: FileTree) => FileTree;
}

/** Some of a directory's entries. */
interface Entries {
  readonly files: InputFile[];
  readonly links: FileTree['links'];
  readonly directories: FileTree['directories'][number][];
}

const createEntries = (): Entries => ({ files: [], links: [], directories: [] });

async function splitBySize(root: FileTree, command: CheckedCommand, layerSize: number): Promise<SplitInputs> {
  const layers: LayerContents[] = [];

  /** Moves the bulk of a directory to `layers`. Returns the rest, and the size of what a parent may yet move. */
  const cut = async (tree: FileTree, { outputs, required, wrap }: SplitPosition): Promise<LayerContents> => {
    if (outputs?.isMember) return { tree, size: 0 };
    const { properties } = tree;
    const isPinned = (name: string): boolean => Boolean(outputs?.children.has(name) || required?.children.has(name));
    const addLayer = (entries: Entries, size: number): void => {
      layers.push({ tree: wrap({ ...entries, properties }), size });
    };
    const pinned = createEntries();
    let run = createEntries();
    let runSize = 0;
    /** Accounts for an entry that was added to the run, and ends the run once it has reached `limit`. */
    const grow = (size: number, limit = layerSize): void => {
      runSize += size;
      if (runSize < limit) return;
      addLayer(run, runSize);
      run = createEntries();
      runSize = 0;
    };

    await forEachYielding(tree.files, (file) => {
      const size = toDiskSize(file.digest.size);
      if (isPinned(file.name)) {
        pinned.files.push(file);
      } else if (size >= layerSize) {
        addLayer({ ...createEntries(), files: [file] }, size);
      } else {
        run.files.push(file);
        grow(size);
      }
    });
    await forEachYielding(tree.links, (link) => {
      // The checks on an output's parents and on the sandbox's mount points look for links in the action's directory.
      (required ? pinned : run).links.push(link);
      if (!required) grow(ENTRY_SIZE);
    });
    for (const { name, directory } of tree.directories) {
      const rest = await cut(directory, {
        outputs: outputs?.children.get(name),
        required: required?.children.get(name),
        wrap: (part) => wrap({ files: [], links: [], directories: [{ name, directory: part }], properties }),
      });
      (isPinned(name) ? pinned : run).directories.push({ name, directory: rest.tree });
      if (!isPinned(name)) grow(ENTRY_SIZE + rest.size);
      await yieldIfDue();
    }
    if (!required) return { tree: { ...run, properties }, size: runSize };
    // What is left here can go no further up, so a shorter run is enough for a layer.
    grow(0, Math.max(MIN_LAYER_SIZE, layerSize / MAX_LAYERS));
    const files = pinned.files.concat(run.files);
    const directories = pinned.directories.concat(run.directories);
    return { tree: { files, links: pinned.links, directories, properties }, size: 0 };
  };

  const outputs = new PathSet(command.outputs);
  const required = new PathSet(listRequiredDirectories(command));
  const own = await cut(root, { outputs, required, wrap: (part) => part });
  return { own: own.tree, layers };
}
