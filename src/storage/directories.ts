import { inBatches, zip } from '../core/batches.ts';
import { type Digest, formatDigest, parseDigest } from '../core/digest.ts';
import { decodeMessage } from '../core/messages.ts';
import { countEntries, TreeBudget, type TreeLimits } from '../core/tree.ts';
import { MiB } from '../core/units.ts';
import { type Directory, DirectorySchema } from '../proto/reapi.ts';
import { type BlobStore, checkMessageSize, readAll } from './blob-store.ts';

export interface VisitedDirectory {
  readonly digest: Digest;
  /** Undefined if it is not stored; what lies below it is then unknown. */
  readonly directory: Directory | undefined;
}

export interface WalkOptions {
  limits: TreeLimits;
  signal?: AbortSignal;
  /** For several trees that count as one. */
  budget?: TreeBudget;
}

const BATCH = { maxCount: 1000, maxBytes: 2 * MiB, sizeOf: (digest: Digest) => digest.size };

/** Every distinct directory from `root` down, once each. It reads a level at a time, in an order that never varies. */
export async function* walkDirectories(
  store: Pick<BlobStore, 'readMany'>,
  root: Digest,
  { limits, signal, budget = new TreeBudget(limits) }: WalkOptions,
): AsyncGenerator<VisitedDirectory> {
  const seen = new Set([formatDigest(root)]);
  for (let level = [root], depth = 0; level.length > 0; depth++) {
    const below: Digest[] = [];
    for (const batch of inBatches(level, BATCH)) {
      for (const digest of batch) checkMessageSize(digest, { field: 'directory', maxSize: limits.messageSize });
      for (const [digest, bytes] of zip(batch, await readAll(store, batch, signal))) {
        const field = `directory ${formatDigest(digest)}`;
        const directory = bytes && decodeMessage(DirectorySchema, bytes, field);
        budget.spend(directory ? countEntries(directory) : 0, depth);
        for (const node of directory?.directories ?? []) {
          const child = parseDigest(node.digest, field, root.fn);
          const key = formatDigest(child);
          if (!seen.has(key)) below.push(child);
          seen.add(key);
        }
        yield { digest, directory };
      }
    }
    level = below;
  }
}
