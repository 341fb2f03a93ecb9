import { splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { countEncodedEntries, readNodeDigests } from '../../protocol/wire/directory-scan.ts';
import { assertMessageSize, type BlobStore, readBlobs } from './blob-store.ts';

export interface VisitedDirectory {
  readonly digest: Digest;
  /** The encoded `Directory`. If it is not stored, this is undefined and its subtree is not visited. */
  readonly directory: Uint8Array | undefined;
}

export interface WalkDirectoriesOptions {
  limits: TreeLimits;
  signal?: AbortSignal;
  /** Counts the entries seen against `limits`. Pass one budget to several walks to apply the limits to their total. */
  budget?: TreeBudget;
}

const READ_BATCH_LIMITS = { maxCount: 1000, maxBytes: 2 * MiB, getSize: (digest: Digest) => digest.size };
const CHILDREN_PER_YIELD = 500;

/**
 * Yields each distinct directory under `root` once, breadth first and in a deterministic order. It yields to the event
 * loop as it goes, and throws if the tree exceeds its limits.
 */
export async function* walkDirectories(
  store: Pick<BlobStore, 'readMany'>,
  root: Digest,
  { limits, signal, budget = new TreeBudget(limits) }: WalkDirectoriesOptions,
): AsyncGenerator<VisitedDirectory> {
  const seen = new Set([formatDigest(root)]);
  let childCount = 0;
  for (let level = [root], depth = 0; level.length > 0; depth++) {
    const nextLevel: Digest[] = [];
    for (const batch of splitIntoBatches(level, READ_BATCH_LIMITS)) {
      for (const digest of batch) assertMessageSize(digest, { field: 'directory', maxSize: limits.messageSize });
      for (const [digest, directory] of zip(batch, await readBlobs(store, batch, signal))) {
        const name = `the Directory ${formatDigest(digest)}`;
        budget.spend(directory ? countEncodedEntries(directory, name) : 0, depth);
        for (const child of directory ? readNodeDigests(directory, { kind: 'directories', fn: root.fn, name }) : []) {
          const key = formatDigest(child);
          if (!seen.has(key)) nextLevel.push(child);
          seen.add(key);
          if (++childCount % CHILDREN_PER_YIELD === 0) await yieldIfDue();
        }
        yield { digest, directory };
      }
      await yieldIfDue();
    }
    level = nextLevel;
  }
}
