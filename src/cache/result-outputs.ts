import { blobNotFound } from '../core/blob.ts';
import { type Digest, parseDigest } from '../core/digest.ts';
import type { DigestFunction } from '../core/digest-function.ts';
import { Code, hasCode, KilnError } from '../core/errors.ts';
import { pace } from '../core/pace.ts';
import { decodeTree, TreeBudget, type TreeLimits } from '../core/tree.ts';
import type { ActionResult, Directory } from '../proto/reapi.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { walkDirectories } from '../storage/directories.ts';
import { resultDigests } from './result-digests.ts';

export interface OutputSource {
  readonly blobs: BlobStore;
  readonly limits: TreeLimits;
  readonly signal?: AbortSignal;
}

const DIGESTS_PER_BATCH = 5000;

/** A result's files and trees, and the files in its directories, in batches. Throws NOT_FOUND for a lost directory. */
export async function* outputsOf(
  result: ActionResult,
  fn: DigestFunction,
  source: OutputSource,
): AsyncGenerator<Digest[]> {
  const { files: named, trees, rootDirectories } = resultDigests(result, fn);
  const files = [...named];
  if (trees.length + rootDirectories.length > 0) {
    for await (const directory of directoriesOf(trees, rootDirectories, source)) {
      for (const file of directory.files) files.push(parseDigest(file.digest, 'a file in an output directory', fn));
      if (files.length >= DIGESTS_PER_BATCH) yield files.splice(0);
      await pace();
    }
  }
  yield files.concat(trees);
}

/** Throws NOT_FOUND unless every blob of the result is stored. Looking for them renews them too. */
export async function requireOutputs(result: ActionResult, fn: DigestFunction, source: OutputSource): Promise<void> {
  for await (const digests of outputsOf(result, fn, source)) {
    const [missing] = await source.blobs.findMissing(digests, source.signal).catch(blameStore);
    if (missing) throw blobNotFound(missing);
  }
}

async function* directoriesOf(
  trees: readonly Digest[],
  roots: readonly Digest[],
  source: OutputSource,
): AsyncGenerator<Directory> {
  const { blobs, limits, signal } = source;
  // A worker too counts all of an action's outputs as one tree.
  const budget = new TreeBudget(limits);
  for (const tree of trees) yield* decodeTree(blobs.read(tree, { signal }), limits, budget);
  for (const root of roots) {
    for await (const { digest, directory } of walkDirectories(blobs, root, { limits, signal, budget })) {
      if (!directory) throw blobNotFound(digest);
      yield directory;
    }
  }
}

/** These digests are well-formed, so a store that refuses them is set up wrongly, and that must not pass for a miss. */
function blameStore(error: unknown): never {
  if (!hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) throw error;
  throw new KilnError(Code.UNAVAILABLE, `the action cache's storage refused a look-up: ${error.message}`);
}
