import { pace } from '../../lib/async/pace.ts';
import { Code, hasCode, KilnError } from '../../lib/errors.ts';
import { blobNotFound } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { splitTree, TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { countEncodedEntries, readNodeDigests } from '../../protocol/wire/directory-scan.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { walkDirectories } from '../storage/directories.ts';
import { type ResultDigests, resultDigests } from './result-digests.ts';

export interface OutputSource {
  readonly blobs: BlobStore;
  readonly limits: TreeLimits;
  readonly signal?: AbortSignal;
}

const DIGESTS_PER_BATCH = 4000;

/** Throws NOT_FOUND unless every blob of the result is stored. Looking for them renews them too. */
export function requireOutputs(result: EncodedResult, fn: DigestFunction, source: OutputSource): Promise<void> {
  return visitOutputs(result, fn, source, async (digests) => {
    const [missing] = await source.blobs.findMissing(digests, source.signal).catch(blameStore);
    if (missing) throw blobNotFound(missing);
  });
}

/**
 * Passes a result's files and trees, and the files in its directories, to `visit` in batches. Throws NOT_FOUND for a
 * tree or a directory that is lost.
 */
export async function visitOutputs(
  result: EncodedResult,
  fn: DigestFunction,
  source: OutputSource,
  visit: (digests: Digest[]) => Promise<void>,
): Promise<void> {
  const named = resultDigests(result, fn);
  let unvisited = named.files;
  if (result.directories.length > 0) {
    const nodes = { kind: 'files', fn, name: 'an output directory' } as const;
    for await (const directory of readOutputDirectories(named, source)) {
      for (const digest of readNodeDigests(directory, nodes)) {
        if (unvisited.push(digest) < DIGESTS_PER_BATCH) continue;
        await visit(unvisited);
        unvisited = [];
        await pace();
      }
    }
    unvisited = unvisited.concat(named.trees);
  }
  await visit(unvisited);
}

/** Yields the encoded `Directory` messages of a result's trees and output directories. */
async function* readOutputDirectories(
  { trees, rootDirectories }: ResultDigests,
  { blobs, limits, signal }: OutputSource,
): AsyncGenerator<Uint8Array> {
  // All of an action's outputs share one budget, as they do on a worker.
  const budget = new TreeBudget(limits);
  for (const tree of trees) {
    for await (const directory of splitTree(blobs.read(tree, { signal }), limits)) {
      budget.spendOnTreeDirectory(countEncodedEntries(directory, 'tree'));
      yield directory;
    }
  }
  for (const root of rootDirectories) {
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
