import { inBatches, zip } from '../../lib/async/batches.ts';
import { pace } from '../../lib/async/pace.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { countEncodedEntries, readNodeDigests } from '../../protocol/wire/directory-scan.ts';
import { type BlobStore, checkMessageSize, readAll } from './blob-store.ts';

export interface VisitedDirectory {
  readonly digest: Digest;
  /** The encoded `Directory`. It is undefined if that is not stored, and what lies below it is then unknown. */
  readonly directory: Uint8Array | undefined;
}

export interface WalkOptions {
  limits: TreeLimits;
  signal?: AbortSignal;
  /** Several trees that share a budget count as one. */
  budget?: TreeBudget;
}

const BATCH = { maxCount: 1000, maxBytes: 2 * MiB, sizeOf: (digest: Digest) => digest.size };
const CHILDREN_PER_PACE = 500;

/**
 * Yields every distinct directory from `root` down, once each. It reads a level at a time, in an order that never varies,
 * and lets other calls run as it goes.
 */
export async function* walkDirectories(
  store: Pick<BlobStore, 'readMany'>,
  root: Digest,
  { limits, signal, budget = new TreeBudget(limits) }: WalkOptions,
): AsyncGenerator<VisitedDirectory> {
  const seen = new Set([formatDigest(root)]);
  let children = 0;
  for (let level = [root], depth = 0; level.length > 0; depth++) {
    const below: Digest[] = [];
    for (const batch of inBatches(level, BATCH)) {
      for (const digest of batch) checkMessageSize(digest, { field: 'directory', maxSize: limits.messageSize });
      for (const [digest, directory] of zip(batch, await readAll(store, batch, signal))) {
        const name = `the Directory ${formatDigest(digest)}`;
        budget.spend(directory ? countEncodedEntries(directory, name) : 0, depth);
        for (const child of directory ? readNodeDigests(directory, { kind: 'directories', fn: root.fn, name }) : []) {
          const key = formatDigest(child);
          if (!seen.has(key)) below.push(child);
          seen.add(key);
          if (++children % CHILDREN_PER_PACE === 0) await pace();
        }
        yield { digest, directory };
      }
      await pace();
    }
    level = below;
  }
}
