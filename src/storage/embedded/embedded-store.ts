import { open, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Code, KilnError, messageOf } from '../../core/errors.ts';
import { syncFolder } from '../../core/files.ts';
import { isDiskFull } from '../../core/full-disk.ts';
import { periodically } from '../../core/periodic.ts';
import { Teardown } from '../../core/teardown.ts';
import { formatSize, GiB, MiB, SECOND } from '../../core/units.ts';
import { claimFolder } from '../../db/folder.ts';
import type { ActionCache } from '../action-cache.ts';
import type { Backend } from '../backend.ts';
import type { BlobStore } from '../blob-store.ts';
import { Catalog } from './catalog.ts';
import { ChunkedBlobs } from './chunked-blobs.ts';
import { Deduplicator } from './deduplicator.ts';
import { EmbeddedActionCache } from './embedded-action-cache.ts';
import { EmbeddedBlobStore } from './embedded-blob-store.ts';
import { runOfId } from './entry.ts';
import { Evictor, type EvictorOptions } from './evictor.ts';
import { FORMAT, INDEX_FILE } from './format.ts';
import { blobKeyRanges, sizeInBlobKey } from './keys.ts';
import { Ledger, type Sharing } from './ledger.ts';
import { INDEX_SHARE, Space } from './space.ts';
import { Tables } from './tables.ts';
import { ValueFiles } from './value-files.ts';
import { Values } from './values.ts';
import { ZstdCopies } from './zstd-copies.ts';

export interface EmbeddedStoreOptions extends EvictorOptions {
  path: string;
  sharing?: Sharing;
}

/** Blobs and action results in one folder, under one size limit. docs/storage.md describes the format. */
export interface EmbeddedStore extends AsyncDisposable {
  readonly blobs: BlobStore;
  readonly actionCache: ActionCache;
  readonly sizeOf: Backend['sizeOf'];
  usage(): { bytes: number; maxBytes: number; entries: number; oldestMs: number };
}

const MIN_STORE_SIZE = 16 * MiB;
/** The largest blob that may be there twice: while it is split, or with a zstd copy. */
const DOUBLED_SHARE = 1 / 10;
const UPKEEP_INTERVAL = SECOND;

/** Opens at once, whatever the store's size: what needs a scan happens behind the first requests. */
export async function openEmbeddedStore(options: EmbeddedStoreOptions): Promise<EmbeddedStore> {
  const { path, maxSize, clock, telemetry, sharing } = options;
  const { log } = telemetry;
  if (maxSize < MIN_STORE_SIZE) {
    throw new KilnError(Code.INVALID_ARGUMENT, `the store's size must be at least ${formatSize(MIN_STORE_SIZE)}`);
  }
  await using teardown = new Teardown();
  const isFirst = !sharing?.place;
  if (isFirst) teardown.use(await claimFolder(path, FORMAT));
  const files = await ValueFiles.open(join(path, 'files'));
  const tables = await openTables(options).catch((error) => {
    const problem = `cannot open ${join(path, INDEX_FILE)}: ${messageOf(error)}`;
    const advice = isDiskFull(path) ? 'The disk is full' : 'If it is damaged, delete it to start with an empty cache';
    throw new KilnError(Code.FAILED_PRECONDITION, `${problem}. ${advice}`);
  });
  teardown.defer(() => tables.close());
  await syncFolder(path);

  const catalog = new Catalog(tables, clock, sharing !== undefined);
  const run = await catalog.beginRun();
  const ledger = sharing && teardown.use(new Ledger(join(path, 'ledger'), sharing, run));
  const evictor = new Evictor(catalog, files, options);
  const space = new Space(catalog, evictor, { path, maxSize, log, ledger });
  const values = new Values({ catalog, files, space, run, telemetry });
  reportUsage(space, catalog, options);

  const closing = new AbortController();
  const onError = (error: unknown): void => log.error({ err: error }, "the store's upkeep failed");
  const upkeep = async (): Promise<void> => {
    await catalog.saveUses();
    catalog.refresh(true);
    await space.shrinkToFit(closing.signal);
  };
  const isOver = (other: number): boolean => (isFirst ? other < run : other === ledger?.earlierRun);
  const sweeping =
    isFirst || ledger?.earlierRun ? sweep(files, catalog, isOver, closing.signal).catch(onError) : undefined;
  const recovery = Promise.all([upkeep().catch(onError), sweeping]);
  teardown.defer(() => Promise.all([recovery, evictor.idle(), catalog.saveUses().catch(onError)]));
  teardown.use(periodically(upkeep, { clock, intervalMs: UPKEEP_INTERVAL, onError }));
  teardown.defer(() => closing.abort());

  const deduplicator = teardown.use(new Deduplicator((digest) => blobs.chunking.split(digest), clock, log));
  const blobs: ChunkedBlobs = new ChunkedBlobs({
    whole: new EmbeddedBlobStore(values),
    values,
    maxSplitSize: maxSize * DOUBLED_SHARE,
    onStoredWhole: deduplicator.add,
  });
  const copies = teardown.use(new ZstdCopies({ blobs, values, maxBlobSize: maxSize * DOUBLED_SHARE, log }));

  const opened = teardown.move();
  return {
    blobs: Object.assign(blobs, { readZstd: copies.read.bind(copies) }),
    actionCache: new EmbeddedActionCache(values),
    async sizeOf(hash) {
      catalog.refresh();
      const [key] = blobKeyRanges(hash).flatMap((range) => [...tables.entries.getKeys({ ...range, limit: 1 })]);
      return key && sizeInBlobKey(key);
    },
    usage: () => ({
      bytes: space.used,
      maxBytes: options.maxSize,
      entries: catalog.usage.entries,
      oldestMs: catalog.longestIdleTime,
    }),
    [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose](),
  };
}

/** Opens the index. One that outgrew a size since lowered is first cut down and rewritten, as it cannot shrink. */
async function openTables({ path, maxSize, clock, telemetry, sharing }: EmbeddedStoreOptions): Promise<Tables> {
  const indexPath = join(path, INDEX_FILE);
  const compactPath = `${indexPath}.compact`;
  const mapSize = Math.ceil(maxSize / 2 / GiB) * GiB;
  await rm(compactPath, { force: true });
  const tables = new Tables(indexPath, mapSize);
  if (sharing?.place || tables.usage().indexBytes <= maxSize * 0.45) return tables;

  telemetry.log.info(`shrinking the store's index to fit ${formatSize(maxSize)}`);
  try {
    const catalog = new Catalog(tables, clock);
    // The files of what is evicted here are left to the sweep.
    while (catalog.usage.liveIndexBytes > maxSize * INDEX_SHARE && catalog.usage.entries > 0) {
      await catalog.evict({ bytes: maxSize / 20, entries: 5000 }, []);
    }
    await tables.compactTo(compactPath);
  } finally {
    await tables.close();
  }
  await using compact = await open(compactPath, 'r+');
  await compact.sync();
  await rename(compactPath, indexPath);
  return new Tables(indexPath, mapSize);
}

/** Removes the files that an earlier run left unlisted: uploads that it never finished, and evictions. */
async function sweep(
  files: ValueFiles,
  catalog: Catalog,
  isOver: (run: number) => boolean,
  signal: AbortSignal,
): Promise<void> {
  for await (const id of files.ids()) {
    if (signal.aborted) return;
    if (isOver(runOfId(id)) && !catalog.hasContents(id)) await files.remove([id]);
  }
}

function reportUsage(space: Space, catalog: Catalog, { maxSize, telemetry }: EmbeddedStoreOptions): void {
  const gauge = (name: `kiln_${string}`, help: string, read: () => number): void =>
    telemetry.metrics.gauge({ name, help }, read);
  gauge('kiln_store_bytes', 'Disk space that the embedded store takes.', () => space.used);
  gauge('kiln_store_max_bytes', 'Disk space that the embedded store may take.', () => maxSize);
  gauge('kiln_store_entries', 'Blobs and action results in the embedded store.', () => catalog.usage.entries);
}
