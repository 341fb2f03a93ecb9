import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import type { InputDirectory } from '../../cache/trees/input-tree.ts';
import { addToLayout, type DownloadLayout } from '../../cache/trees/local-directory.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import type { Blob } from '../../protocol/blob.ts';
import { resolveSegments } from '../../protocol/command.ts';
import { parseDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type ActionResult, DirectorySchema, type OutputDirectory } from '../../protocol/proto/reapi.ts';
import { decodeTree } from '../../protocol/tree.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';
import { DEFAULT_LIMITS } from '../config/limits.ts';
import { loadRemoteDirectory } from './directories.ts';

const IS_DIRECTORY = true;

interface Destination {
  readonly directory: string;
  /** The digest function of the result's digests. */
  readonly fn: DigestFunction;
  readonly signal?: AbortSignal;
}

/**
 * Maps a result's outputs to local paths under the destination directory, and creates that directory if there are any.
 * The server is not trusted: an output whose path would escape the directory is an error.
 */
export async function planOutputDownload(
  blobs: BlobStore,
  result: ActionResult,
  destination: Destination,
): Promise<DownloadLayout> {
  const { directory, fn } = destination;
  const layout: DownloadLayout = { directories: [], files: [], links: [] };
  // Returns an output's local path, and adds the directories that lead to it to the layout.
  const planPath = (path: string, isDirectory = false): string => {
    const segments = resolveSegments([], path);
    // `segments` is undefined if the path escapes. If it is empty, the path is the input root itself, which only an
    // output directory can be.
    if (!segments || (segments.length === 0 && !isDirectory))
      throw invalidArgument('the result', `${quote(path)} is not a path inside the input root`);
    const depth = segments.length - (isDirectory ? 0 : 1);
    for (let i = 1; i <= depth; i++) layout.directories.push(join(directory, ...segments.slice(0, i)));
    return join(directory, ...segments);
  };
  for (const { path, digest, isExecutable: executable } of result.outputFiles) {
    layout.files.push({ path: planPath(path), digest: parseDigest(digest, path, fn), executable });
  }
  for (const output of result.outputDirectories)
    addToLayout(layout, await loadOutputDirectory(blobs, output, destination), planPath(output.path, IS_DIRECTORY));
  for (const { path, target } of result.outputSymlinks) layout.links.push({ path: planPath(path), target });
  if (Object.values(layout).some(({ length }) => length > 0)) mkdirSync(directory, { recursive: true });
  return layout;
}

/** Loads an output directory from its root Directory if the result names one, and otherwise from its Tree message. */
async function loadOutputDirectory(
  blobs: BlobStore,
  { path, treeDigest, rootDirectoryDigest }: OutputDirectory,
  { fn, signal }: Destination,
): Promise<InputDirectory> {
  if (rootDirectoryDigest) return loadRemoteDirectory(blobs, parseDigest(rootDirectoryDigest, path, fn), signal);
  const directories = new Map<string, Blob>();
  for await (const directory of decodeTree(blobs.read(parseDigest(treeDigest, path, fn), { signal }), DEFAULT_LIMITS)) {
    const blob = encodeAsBlob(fn, DirectorySchema, directory);
    directories.set(blob.digest.hash, blob);
  }
  // A Tree's root comes first. The tree is then loaded from this map as if the map were a CAS.
  const [root] = directories.values();
  if (!root) throw invalidArgument(path, 'its tree has no root');
  return loadRemoteDirectory(
    { readMany: async (digests) => digests.map(({ hash }) => directories.get(hash)?.data) },
    root.digest,
  );
}
