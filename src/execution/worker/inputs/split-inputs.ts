import type { InputFile } from '../../../cache/trees/listing.ts';
import { MiB } from '../../../lib/units.ts';
import type { CheckedCommand } from '../../../protocol/command.ts';
import { PathSet } from '../warm/path-set.ts';
import type { FileTree } from './file-tree.ts';
import { toDiskSize } from './input-cache.ts';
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
/** The paths of all layers must fit in the 4096 bytes of a mount's options. */
const MAX_LAYERS = 128;
const ENTRY_SIZE = toDiskSize(0);

/**
 * Splits the large parts off an input root, for actions to share. A layer is one large file, or the rest of a directory
 * that is large even without the layers below it. The cuts therefore depend only on what lies below them, and a
 * toolchain gives the same layers whatever other inputs it comes with.
 *
 * Nothing at or below an output's path is put in a layer. The upper layer thus holds every output whole and without
 * whiteouts, whatever the action renamed or deleted, and outputs are collected from it as from any directory.
 */
export function splitInputs(tree: FileTree, command: CheckedCommand): SplitInputs {
  for (let minSize = MIN_LAYER_SIZE; ; minSize *= 4) {
    const split = splitBySize(tree, command, minSize);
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

function splitBySize(root: FileTree, command: CheckedCommand, minSize: number): SplitInputs {
  const layers: LayerContents[] = [];

  /** Moves the large parts of a directory to `layers`. Returns the rest, and its size. */
  const cut = (tree: FileTree, { outputs, required, wrap }: SplitPosition): LayerContents => {
    if (outputs?.isMember) return { tree, size: 0 };
    const empty: FileTree = { files: [], links: [], directories: [], properties: tree.properties };
    const addLayer = (part: Partial<FileTree>, size: number): void => {
      layers.push({ tree: wrap({ ...empty, ...part }), size });
    };

    const pinned: InputFile[] = [];
    const small: InputFile[] = [];
    let smallSize = 0;
    for (const file of tree.files) {
      const size = toDiskSize(file.digest.size);
      if (outputs?.children.has(file.name) || required?.children.has(file.name)) {
        pinned.push(file);
      } else if (size >= minSize) {
        addLayer({ files: [file] }, size);
      } else {
        small.push(file);
        smallSize += size;
      }
    }
    let size = smallSize + ENTRY_SIZE * (tree.links.length + tree.directories.length);
    const directories = tree.directories.map(({ name, directory }) => {
      const rest = cut(directory, {
        outputs: outputs?.children.get(name),
        required: required?.children.get(name),
        wrap: (part) => wrap({ ...empty, directories: [{ name, directory: part }] }),
      });
      size += rest.size;
      return { name, directory: rest.tree };
    });

    if (required) {
      // The small subdirectories here stay the action's own, because an overlay cannot rename a directory of a layer.
      if (smallSize >= minSize) addLayer({ files: small }, smallSize);
      return { tree: { ...tree, files: smallSize >= minSize ? pinned : pinned.concat(small), directories }, size: 0 };
    }
    const rest = { ...tree, files: small, directories };
    if (size < minSize) return { tree: rest, size };
    addLayer(rest, size);
    return { tree: empty, size: 0 };
  };

  const outputs = new PathSet(command.outputs);
  const required = new PathSet(listRequiredDirectories(command));
  return { own: cut(root, { outputs, required, wrap: (part) => part }).tree, layers };
}
