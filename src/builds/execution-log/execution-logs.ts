import { LRUCache } from 'lru-cache';
import type { BlobStore } from '../../cache/storage/blob-store.ts';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { Code, hasCode, quote } from '../../lib/errors.ts';
import { MINUTE, MiB, SECOND } from '../../lib/units.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import type { BuildsDeps } from '../deps.ts';
import type { FileRef } from '../views.ts';
import type { ExecutionLogSource, LoggedBuild, SpawnDiffer } from './execution-log.ts';
import { IndexedLog } from './indexed-log.ts';
import { UnusableLogError } from './log-errors.ts';
import { findExecutionLogFile, getLogKey } from './log-file.ts';
import type { LogIndex } from './log-index.ts';
import { createOversizedLogError, indexExecutionLog } from './log-reader.ts';
import { InputSetDiffer } from './set-differ.ts';
import { readIndexHeader, readStoredIndex, storeIndex } from './stored-index.ts';

type Deps = Pick<BuildsDeps, 'db' | 'limits'>;
type BlobSource = (instance: string) => Pick<BlobStore, 'read'> | undefined;

interface LoadedLog {
  readonly log?: IndexedLog;
  readonly problem?: string;
}

interface CachedLog {
  /** The build's `revision` and its log's key, when they were last read. */
  readonly revision: number;
  readonly source: string;
  readonly loaded: LoadedLog;
}

/**
 * No log counts as more than half of this. Two are compared at a time, and if either pushed the other out, every action
 * would load both again.
 */
const MAX_CACHED_BYTES = 224 * MiB;
const MAX_COUNTED_BYTES = 108 * MiB;
const LARGE_LOG_BYTES = 32 * MiB;
const ENTRY_OVERHEAD = 4096;
const LOG_TTL = 5 * MINUTE;
/** A log's event comes after the one that ends the build, so even a finished build may yet get a log. */
const ABSENCE_TTL = SECOND;
const MAX_WEAKLY_CACHED_LOGS = 256;
const MAX_QUEUED_LOADS = 64;

/** Finds the execution logs of builds. It indexes and stores each on first use, and keeps recent ones in memory. */
export class ExecutionLogs implements ExecutionLogSource {
  readonly #deps: Deps;
  readonly #getBlobStore: BlobSource;
  readonly #queue = new SerialQueue(createQueueLimit('execution logs', MAX_QUEUED_LOADS));
  readonly #cache = new LRUCache<string, CachedLog>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: ({ loaded }) => Math.min(MAX_COUNTED_BYTES, ENTRY_OVERHEAD + (loaded.log?.byteLength ?? 0)),
    ttl: LOG_TTL,
    ttlAutopurge: true,
  });

  /**
   * An explanation may use more logs in turn than the cache holds. One that has been pushed out is found here until it is
   * garbage-collected, which saves loading it again for every action.
   */
  readonly #weakCache = new LRUCache<string, Omit<CachedLog, 'loaded'> & { log: WeakRef<IndexedLog> }>({
    max: MAX_WEAKLY_CACHED_LOGS,
    ttl: LOG_TTL,
  });

  constructor(deps: Deps, getBlobStore: BlobSource) {
    this.#deps = deps;
    this.#getBlobStore = getBlobStore;
  }

  async load({ id, revision = 0 }: LoggedBuild, signal: AbortSignal): Promise<LoadedLog> {
    const getFresh = (): LoadedLog | undefined => {
      const cached = this.#getCached(id);
      return cached && cached.revision >= revision ? cached.loaded : undefined;
    };
    // Loads run one at a time, which bounds their memory. One that is ahead in the queue may load the same log.
    return getFresh() ?? this.#queue.run(async () => getFresh() ?? this.#refresh(id, signal));
  }

  /** Drops the large logs of other builds from the cache, to make room for work on this one. */
  releaseOthers(build: string): void {
    for (const [id, { loaded }] of [...this.#cache.entries()]) {
      if (id !== build && (loaded.log?.byteLength ?? 0) > LARGE_LOG_BYTES) this.#cache.delete(id);
    }
  }

  createDiffer(): SpawnDiffer {
    return new InputSetDiffer();
  }

  #getCached(id: string): CachedLog | undefined {
    const cached = this.#cache.get(id);
    if (cached) return cached;
    const weak = this.#weakCache.get(id);
    const log = weak?.log.deref();
    return weak && log && { revision: weak.revision, source: weak.source, loaded: { log } };
  }

  async #refresh(id: string, signal: AbortSignal): Promise<LoadedLog> {
    signal.throwIfAborted();
    const builds = this.#deps.db.query.selectFrom('kiln_builds').select(['facts', 'revision', 'instances']);
    const row = await builds.where('id', '=', id).executeTakeFirst();
    const { facts = '{}', revision = 0, instances = '[]' } = row ?? {};
    const named = findExecutionLogFile(JSON.parse(facts));
    // Who may see a build depends on its instances, so a log in any other instance is not the build's to show.
    const file = named?.blob && !JSON.parse(instances).includes(named.blob.instance) ? undefined : named;
    const source = getLogKey(file);
    const cached = this.#getCached(id);
    let loaded = cached?.source === source && cached.loaded.log ? cached.loaded : undefined;
    try {
      loaded ??= file ? { log: await this.#open(id, file, signal) } : {};
    } catch (error) {
      if (!(error instanceof UnusableLogError)) throw error;
      loaded = { problem: `The execution log ${error.message}` };
    }
    this.#cache.set(id, { revision, source, loaded }, { ttl: file ? LOG_TTL : ABSENCE_TTL });
    this.#weakCache.set(id, loaded.log && { revision, source, log: new WeakRef(loaded.log) });
    return loaded;
  }

  async #open(build: string, file: FileRef, signal: AbortSignal): Promise<IndexedLog> {
    const { db } = this.#deps;
    if (!file.blob) {
      throw new UnusableLogError(
        'was written, but Bazel did not upload it. Set --remote_cache to the gRPC address of this server, and look for a warning about the upload at the end of the build.',
      );
    }
    const source = getLogKey(file);
    const header = await readIndexHeader(db.query, build);
    const stored = header?.source === source ? await readStoredIndex(db, build, header) : undefined;
    const index = stored ?? (await this.#index(file.blob, signal));
    if (!stored) await storeIndex(db, { build, source, replaced: header }, index);
    return IndexedLog.open(file.blob.instance, index);
  }

  async #index(blob: NonNullable<FileRef['blob']>, signal: AbortSignal): Promise<LogIndex> {
    const maxSize = this.#deps.limits.executionLogSize;
    const store = this.#getBlobStore(blob.instance);
    if (!store) {
      throw new UnusableLogError(
        `is in the instance ${quote(blob.instance)}, for which this server has no cache. Set --remote_cache and --bes_backend to the same server.`,
      );
    }
    const digest = parseDigestText(blob.digest, 'execution log');
    if (digest.size > maxSize) throw createOversizedLogError(maxSize);
    try {
      return await indexExecutionLog(store.read(digest, { signal }), maxSize, signal);
    } catch (error) {
      if (!hasCode(error, Code.NOT_FOUND, Code.DATA_LOSS)) throw error;
      throw new UnusableLogError(
        'is not in the cache: it was evicted before it was read, the build was interrupted, or its upload failed or was refused, which Bazel prints as a warning. Check that --remote_cache names this server.',
      );
    }
  }
}
