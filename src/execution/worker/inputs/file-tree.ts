import type { DirectoryListing, InputFile } from '../../../cache/trees/listing.ts';

/** An input root, or a part of one. */
export interface FileTree extends Pick<DirectoryListing, 'files' | 'links' | 'properties'> {
  readonly directories: readonly { readonly name: string; readonly directory: FileTree }[];
}

/** Lists the files of a tree. The files of a directory that occurs several times are listed as many times. */
export function listFiles(tree: FileTree, files: InputFile[] = []): InputFile[] {
  for (const file of tree.files) files.push(file);
  for (const { directory } of tree.directories) listFiles(directory, files);
  return files;
}

export function findDirectory(tree: FileTree, segments: readonly string[]): FileTree | undefined {
  return segments.reduce<FileTree | undefined>(
    (parent, segment) => parent?.directories.find(({ name }) => name === segment)?.directory,
    tree,
  );
}
