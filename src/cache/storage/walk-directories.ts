import { splitIntoBatches, zip } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { countEncodedEntries, readNodeDigests } from '../../protocol/wire/directory-scan.ts';
import { assertMessageSize, type BlobStore, readBlobs } from './blob-store.ts';

export interface VisitedDirectory {
  readonly digest: Digest;
  /** The encoded `Directory`. It is undefined if that is not stored, and what lies below it is then unknown. */
  readonly directory: Uint8Array | undefined;
}

export interface WalkDirectoriesOptions {
  limits: TreeLimits;
  signal?: AbortSignal;
  /** Several trees that share a budget count as one. */
  budget?: TreeBudget;
}

const READ_BATCH_LIMITS = { maxCount: 1000, maxBytes: 2 * MiB, getSize: (digest: Digest) => digest.size };
const CHILDREN_PER_YIELD = 500;

/**
 * Yields every distinct directory from `root` down, once each. It reads a level at a time, in an order that never varies,
 * and lets other calls run as it goes.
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
