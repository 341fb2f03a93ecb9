import type { Database } from '../../../lib/db/database.ts';
import { filterSucceeded, tryOrError } from '../../../lib/results.ts';
import { verifyBlob } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { writeBlobs } from '../blob-store.ts';
import { parseObjectName } from '../object-names.ts';
import type { IndexedStore } from './indexed-store.ts';

interface BuildGridTables {
  index: { digest_hash: string; digest_size_bytes: number; inline_blob: Uint8Array | null };
}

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

/**
 * Imports the blobs that BuildGrid stored inline in its own index table, if the database has that table. Returns how
 * many were imported. A row that does not match its digest is skipped.
 */
export async function importInlineBlobs(database: Database, store: IndexedStore): Promise<number> {
  const { query } = database as Database<BuildGridTables>;
  const table = (await query.introspection.getTables()).find(({ name }) => name === 'index');
  if (!table?.columns.some(({ name }) => name === 'inline_blob')) return 0;
  const inline = query
    .selectFrom('index')
    .selectAll()
    .where('inline_blob', 'is not', null)
    .orderBy('digest_hash')
    .limit(100);
  let copied = 0;
  for (let after: string | undefined = ''; after !== undefined; ) {
    const rows: BuildGridTables['index'][] = await inline.where('digest_hash', '>', after).execute();
    const blobs = rows.flatMap(({ digest_hash, digest_size_bytes, inline_blob }) => {
      const digest = parseObjectName(`${digest_hash}_${digest_size_bytes}`);
      // The empty blob is skipped, because it always exists without being stored.
      return digest?.size && inline_blob ? filterSucceeded([tryOrError(() => verifyBlob(digest, inline_blob))]) : [];
    });
    await writeBlobs(store, blobs);
    copied += blobs.length;
    after = rows.at(-1)?.digest_hash;
  }
  return copied;
}
