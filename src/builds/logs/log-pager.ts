import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { SerialQueue } from '../../lib/async/serial-queue.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { KiB, MiB } from '../../lib/units.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { createQueueLimit } from '../../protocol/status.ts';
import { readConsoleLog } from '../console-log.ts';
import type { BuildsDeps } from '../deps.ts';
import type { BlobsByInstance } from '../explain/action-reader.ts';
import { LineIndex, type LogByteReader } from './line-index.ts';
import { LineSearch } from './line-search.ts';
import { readLogPage } from './log-page.ts';
import type { LogPage, LogQuery } from './views.ts';

const MAX_CACHED_BYTES = 96 * MiB;
const MAX_SEARCHES_PER_LOG = 4;
const MAX_CONCURRENT_LOGS = 8;
const MAX_QUEUED_READS_PER_LOG = 200;
/** A read indexes or searches this much, and then queues again, so that a huge log does not hold up other reads. */
const BYTES_PER_TURN = MiB;
/**
 * An object store downloads a whole blob to verify any range of it, so a blob is read in one turn and in few reads. Blobs
 * above this size have a queue of their own, where they hold up only each other.
 */
const LARGE_BLOB_BYTES = 4 * MiB;
const MAX_CONCURRENT_LARGE_BLOBS = 4;

/** A log that the caller is known to be allowed to read. */
export type PagedLog =
  | {
      readonly kind: 'console';
      readonly build: string;
      /** An expired build's id may be used again, so the time of its creation is a part of its identity. */
      readonly createdAt: number;
      /** The console's size. */
      readonly size: number;
      /** A part of the console, such as the output of one step of a CI run. Its end may move forward. */
      readonly part: { readonly start: number; readonly end: number } | undefined;
    }
  | { readonly kind: 'blob'; readonly instance: string; readonly digest: string }
  | { readonly kind: 'stream'; readonly name: string };

interface PagerDeps extends Pick<BuildsDeps, 'db' | 'limits'> {
  readonly getBlobStore: BlobsByInstance;
}

interface PagerContext {
  readonly signal: AbortSignal;
  /** Returns the next bytes of a log of the kind `stream`, or none at its current end. */
  readonly readLiveLog: (offset: number) => Promise<Uint8Array>;
}

interface OpenLog {
  readonly key: string;
  /** This is undefined if the log has to be read to find its end. */
  readonly size: number | undefined;
  readonly read: LogByteReader;
  /** Throws NOT_FOUND if the log is gone. A page of its last rows comes from the index, so no read would notice. */
  readonly assertExists?: () => Promise<void>;
}

interface CachedLog {
  readonly index: LineIndex;
  readonly searches: LRUCache<string, LineSearch>;
  readonly queue: SerialQueue;
}

/** Serves pages of logs, and searches them. It keeps the indexes and searches of the logs that were read last. */
export class LogPager {
  readonly #deps: PagerDeps;
  readonly #logs = new LRUCache<string, CachedLog>({ maxSize: MAX_CACHED_BYTES, sizeCalculation: estimateMemory });
  readonly #running = pLimit(MAX_CONCURRENT_LOGS);
  readonly #runningLargeBlobs = pLimit(MAX_CONCURRENT_LARGE_BLOBS);

  constructor(deps: PagerDeps) {
    this.#deps = deps;
  }

  async read(log: PagedLog, query: LogQuery, context: PagerContext): Promise<LogPage> {
    const { key, size, read, assertExists } = this.#open(log, context);
    const { logSize } = this.#deps.limits;
    // An index that has been extended past the end of this part would show too much, so the part gets one of its own.
    const hasPassed = log.kind === 'console' && log.part && (this.#logs.get(key)?.index.size ?? 0) > (size ?? 0);
    const cacheKey = hasPassed ? `${key} ${size}` : key;
    const cached = this.#logs.get(cacheKey) ?? createCachedLog(log);
    this.#logs.set(cacheKey, cached);
    const { index, searches, queue } = cached;
    if (index.size > 0) await assertExists?.();
    // A console and a stream were cut at the limit when they were written.
    const cutAt = log.kind === 'blob' && (size ?? 0) > logSize ? logSize : undefined;
    const readUntilAborted: LogByteReader = async function* (range) {
      for await (const chunk of read(range)) {
        context.signal.throwIfAborted();
        yield chunk;
      }
    };
    const end = cutAt ?? size ?? Number.POSITIVE_INFINITY;
    const search = query.search === '' ? undefined : (searches.get(query.search) ?? new LineSearch(query.search));
    if (search) searches.set(query.search, search);
    const turnBytes = log.kind === 'blob' ? Number.POSITIVE_INFINITY : BYTES_PER_TURN;
    const running = log.kind === 'blob' && end > LARGE_BLOB_BYTES ? this.#runningLargeBlobs : this.#running;
    // This returns undefined if there is more to index or to search.
    const takeTurn = async (): Promise<LogPage | undefined> => {
      context.signal.throwIfAborted();
      try {
        const turnEnd = Math.min(end, index.size + turnBytes);
        await index.extend(readUntilAborted, turnEnd);
        // A stream's end is found when a turn gets fewer bytes than it asked for.
        if (index.size === turnEnd && turnEnd < end) return undefined;
        if (search && !(await search.advance(index, readUntilAborted, turnBytes))) return undefined;
        return { ...(await readLogPage(index, readUntilAborted, query, search?.getMatches(index))), cutAt };
      } finally {
        // The cache measures an entry only when it is set to a different object.
        this.#logs.set(cacheKey, { ...cached });
      }
    };
    for (;;) {
      const page = await queue.run(() => running(takeTurn));
      if (page) return page;
    }
  }

  #open(log: PagedLog, { signal, readLiveLog }: PagerContext): OpenLog {
    if (log.kind === 'console') {
      const { start, end } = log.part ?? { start: 0, end: log.size };
      return {
        key: JSON.stringify([log.kind, log.build, log.createdAt, log.part?.start]),
        size: end - start,
        read: (range) => readConsoleLog(this.#deps, log.build, { start: start + range.start, end: start + range.end }),
      };
    }
    const key = JSON.stringify(log);
    if (log.kind === 'blob') {
      const digest = parseDigestText(log.digest, 'digest');
      const blobs = this.#deps.getBlobStore(log.instance);
      const createError = (): KilnError => new KilnError(Code.NOT_FOUND, `the blob ${log.digest} was not found`);
      if (!blobs) throw createError();
      return {
        key,
        size: digest.size,
        read: (range) => blobs.read(digest, { range, signal }),
        async assertExists() {
          if ((await blobs.findMissing([digest], signal)).length > 0) throw createError();
        },
      };
    }
    const read: LogByteReader = async function* ({ start, end }) {
      for (let offset = start; offset < end; ) {
        const data = await readLiveLog(offset);
        if (data.length === 0) return;
        yield data.subarray(0, Math.min(data.length, end - offset));
        offset += data.length;
      }
    };
    return { key, size: undefined, read };
  }
}

function createCachedLog({ kind }: PagedLog): CachedLog {
  return {
    index: new LineIndex({ readsAcrossGaps: kind === 'blob' }),
    searches: new LRUCache({ max: MAX_SEARCHES_PER_LOG }),
    queue: new SerialQueue(createQueueLimit('reads of one log', MAX_QUEUED_READS_PER_LOG)),
  };
}

function estimateMemory({ index, searches }: CachedLog): number {
  return [...searches.values()].reduce((sum, { memory }) => sum + memory, 8 * KiB + index.memory);
}
