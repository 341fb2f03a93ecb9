import type { Digest } from '../../../protocol/digest.ts';
import type { IndexedStore } from './indexed-store.ts';

const PAGE_SIZE = 500;

/**
 * Adds the underlying store's unindexed blobs to the index, and returns how many. It is safe to run on a live store.
 */
export async function backfillIndex(store: IndexedStore): Promise<number> {
  let added = 0;
  const page: Digest[] = [];
  for await (const digest of store.listUnderlyingStore()) {
    // `backfill` indexes the digests that the index lacks, and returns those.
    if (page.push(digest) === PAGE_SIZE) added += (await store.backfill(page.splice(0))).length;
  }
  return added + (await store.backfill(page)).length;
}
