import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, hasCode, KilnError } from '../../lib/errors.ts';
import { blobNotFoundError } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { splitTree, TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { countEncodedEntries, readNodeDigests } from '../../protocol/wire/directory-scan.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { walkDirectories } from '../storage/walk-directories.ts';
import { parseResultDigests, type ResultDigests } from './result-digests.ts';

/** The store that holds a result's outputs, and the limits on reading its trees. */
export interface OutputSource {
  readonly blobs: BlobStore;
  readonly limits: TreeLimits;
  readonly signal?: AbortSignal;
}

const DIGESTS_PER_BATCH = 4000;

/** Throws NOT_FOUND unless all of the result's outputs are in the CAS. The check also delays their eviction. */
export function assertOutputsStored(result: EncodedResult, fn: DigestFunction, source: OutputSource): Promise<void> {
  return visitOutputs(result, fn, source, async (digests) => {
    const [missing] = await source.blobs.findMissing(digests, source.signal).catch(rethrowAsUnavailable);
    if (missing) throw blobNotFoundError(missing);
  });
}

/**
 * Passes the digests of a result's files, of its trees and of the files in its output directories to `visit`, in
 * batches. Throws NOT_FOUND if a tree or a directory is missing from the CAS.
 */
export async function visitOutputs(
  result: EncodedResult,
  fn: DigestFunction,
  source: OutputSource,
  visit: (digests: Digest[]) => Promise<void>,
): Promise<void> {
  const direct = parseResultDigests(result, fn);
  let unvisited = direct.files;
  if (result.directories.length > 0) {
    // These options select the digests of a directory's files. `name` is what an error calls the directory.
    const nodes = { kind: 'files', fn, name: 'an output directory' } as const;
    for await (const directory of readOutputDirectories(direct, source)) {
      for (const digest of readNodeDigests(directory, nodes)) {
        if (unvisited.push(digest) < DIGESTS_PER_BATCH) continue;
        await visit(unvisited);
        unvisited = [];
        await yieldIfDue();
      }
    }
    unvisited = unvisited.concat(direct.trees);
  }
  await visit(unvisited);
}

/** Yields the encoded `Directory` messages of a result's trees and output directories. */
async function* readOutputDirectories(
  { trees, rootDirectories }: ResultDigests,
  { blobs, limits, signal }: OutputSource,
): AsyncGenerator<Uint8Array> {
  // The tree limits apply to all of an action's outputs together, as they do on a worker.
  const budget = new TreeBudget(limits);
  for (const tree of trees) {
    for await (const directory of splitTree(blobs.read(tree, { signal }), limits)) {
      budget.spendOnTreeDirectory(countEncodedEntries(directory, 'tree'));
      yield directory;
    }
  }
  for (const root of rootDirectories) {
    for await (const { digest, directory } of walkDirectories(blobs, root, { limits, signal, budget })) {
      if (!directory) throw blobNotFoundError(digest);
      yield directory;
    }
  }
}

/**
 * The digests are well-formed, so a store that rejects the lookup is misconfigured. Callers treat these two codes as a
 * cache miss, which would hide that fault, so they are changed to UNAVAILABLE.
 */
function rethrowAsUnavailable(error: unknown): never {
  if (!hasCode(error, Code.NOT_FOUND, Code.INVALID_ARGUMENT)) throw error;
  throw new KilnError(Code.UNAVAILABLE, `the action cache's storage refused a lookup: ${error.message}`);
}
