import { hash } from 'node:crypto';
import { join } from 'node:path';
import { Teardown } from '../../../lib/async/teardown.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { formatSize, MiB } from '../../../lib/units.ts';
import { toSizedDigest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { BlobStore } from '../blob-store.ts';
import type { InspectableActionCache } from '../result-inspector.ts';
import { ChunkingBlobStore } from './chunking-blob-store.ts';
import { Deduplicator } from './deduplicator.ts';
import { EmbeddedActionCache } from './embedded-action-cache.ts';
import { EmbeddedBlobStore } from './embedded-blob-store.ts';
import type { StoreEngine, StoreUsage } from './engine/engine.ts';
import { openStoreEngine, type StoreEngineOptions } from './engine/open-engine.ts';
import type { ResultScan } from './engine/result-scan.ts';
import { FILES_DIRECTORY } from './format.ts';
import { serveEngine } from './ipc/engine-server.ts';
import { RemoteEngine } from './ipc/remote-engine.ts';
import { blobKey, manifestKey } from './keys.ts';
import { lockAndUpgradeStore } from './upgrade/upgrade.ts';
import { ValueFiles } from './value-files.ts';
import { ValueStore } from './value-store.ts';
import { ZstdCopies } from './zstd-copies.ts';

/** Describes this process's role when several processes of one server share a store. */
export interface MultiProcessOptions {
  /** Process 0 is the primary. It owns the store, and must open it before the others. */
  readonly processIndex: number;
  /** A private directory for the Unix sockets through which the processes communicate. */
  readonly socketDir: string;
}

export interface EmbeddedStoreOptions extends StoreEngineOptions {
  readonly multiProcess?: MultiProcessOptions;
}

/**
 * Kiln's built-in store: blobs and action results in one directory, under one size limit. Small values go in an
 * append-only log and large ones in files, with an in-memory index over both. docs/storage.md describes the format.
 */
export interface EmbeddedStore extends AsyncDisposable {
  readonly blobs: BlobStore;
  readonly actionCache: InspectableActionCache;
  /** Returns the size of the stored blob that has a given hash, or undefined if there is none. */
  readonly findSize: StorageBackend['findSize'];
  usage(): Promise<StoreUsage>;
}

const MIN_STORE_SIZE = 16 * MiB;
/**
 * Only a blob up to this fraction of the store may be stored twice: while it is being split into chunks, or when a
 * zstd-compressed copy is kept beside it.
 */
const MAX_DUPLICATED_FRACTION = 1 / 10;

/** Opens or creates a store. The primary process locks the directory, and upgrades an older format first. */
export async function openEmbeddedStore(options: EmbeddedStoreOptions): Promise<EmbeddedStore> {
  const { path, maxSize, clock, telemetry } = options;
  const { log } = telemetry;
  if (maxSize < MIN_STORE_SIZE) {
    throw new KilnError(Code.INVALID_ARGUMENT, `the store's size must be at least ${formatSize(MIN_STORE_SIZE)}`);
  }
  await using teardown = new Teardown();
  const { engine, scanResults } = await openOrConnectEngine(options, teardown);
  const values = new ValueStore(engine, new ValueFiles(join(path, FILES_DIRECTORY)));
  // In idle time, the deduplicator splits large blobs that were uploaded whole, so that they share equal chunks.
  const deduplicator = teardown.use(new Deduplicator((digest) => blobs.chunking.split(digest), clock, log));
  const blobs: ChunkingBlobStore = new ChunkingBlobStore({
    inner: new EmbeddedBlobStore(values),
    values,
    maxSplitSize: maxSize * MAX_DUPLICATED_FRACTION,
    onStoredWhole: deduplicator.add,
  });
  const copies = teardown.use(new ZstdCopies({ blobs, values, maxBlobSize: maxSize * MAX_DUPLICATED_FRACTION, log }));

  // From here on the returned store owns these resources. An error before this point closes them.
  const opened = teardown.move();
  return {
    blobs: Object.assign(blobs, { readZstd: copies.read.bind(copies) }),
    actionCache: new EmbeddedActionCache(values, scanResults),
    async findSize(hash) {
      // The engine ignores the size in the key. A blob that is stored as chunks has only a manifest, under another key.
      const anySize = toSizedDigest(hash, 0);
      return (await engine.findSize(blobKey(anySize))) ?? engine.findSize(manifestKey(anySize));
    },
    usage: () => engine.usage(),
    [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose](),
  };
}

/** The primary process opens the engine, and serves it on a socket if the store is shared. The others connect to it. */
async function openOrConnectEngine(
  options: EmbeddedStoreOptions,
  teardown: Teardown,
): Promise<{ engine: StoreEngine; scanResults?: ResultScan }> {
  const { path, maxSize, telemetry, multiProcess } = options;
  const socketPath = multiProcess && join(multiProcess.socketDir, `store-${hash('sha256', path).slice(0, 8)}`);
  if (socketPath && multiProcess.processIndex > 0) {
    return { engine: teardown.use(await RemoteEngine.connect(socketPath)) };
  }
  teardown.use(await lockAndUpgradeStore(path, { capacity: maxSize, log: telemetry.log }));
  const { engine, scanResults } = teardown.use(await openStoreEngine(options));
  if (socketPath) teardown.use(await serveEngine(engine, socketPath));
  return { engine, scanResults };
}
