import { constants } from 'node:os';
import { type Database, open, type RootDatabase } from 'lmdb';
import { coalesce } from '../../core/coalesce.ts';
import { Code, KilnError, messageOf } from '../../core/errors.ts';

type Table = Database<Buffer, Buffer>;

interface TableStats {
  pageSize: number;
  treeBranchPageCount: number;
  treeLeafPageCount: number;
  overflowPages: number;
  entryCount: number;
  lastPageNumber: number;
}

export interface TableUsage {
  readonly entries: number;
  /** The length of the file. It reuses freed pages, but never shrinks. */
  readonly indexBytes: number;
  /** The pages that are in use. */
  readonly liveIndexBytes: number;
}

const BINARY = { encoding: 'binary', keyEncoding: 'binary' } as const;

/** The embedded store's LMDB file, and the group commit through which it is changed. */
export class Tables {
  /** Key to `Entry`. The only table written in random order, so it is kept narrow. */
  readonly entries: Table;
  /** Id to checksums, followed by the value itself if it is small. */
  readonly contents: Table;
  /** Stamp to key: the order of eviction. */
  readonly recency: Table;
  readonly counters: Database<number, 'run' | 'fileBytes'>;
  readonly #root: RootDatabase;
  readonly #flush = coalesce(() => this.#commitWaiting());
  #waiting: (() => void)[] = [];

  constructor(path: string, mapSize?: number) {
    this.#root = open({
      path,
      noSubdir: true,
      mapSize,
      // With it, a commit is visible before it is on disk, and a client could be told that a blob is safe too early.
      overlappingSync: false,
      // `change` does the batching. The library's own leaves a rejection unhandled when a commit fails.
      eventTurnBatching: false,
    });
    // A process that was killed may have left a reader behind, for which old pages would be kept.
    this.#root.readerCheck();
    this.entries = this.#root.openDB('entries', BINARY);
    this.contents = this.#root.openDB('contents', BINARY);
    this.recency = this.#root.openDB('recency', BINARY);
    this.counters = this.#root.openDB('counters', {});
  }

  /** Runs `change` in a write transaction, shared with all that arrive while the one before is being synced. */
  async change<T>(change: () => T): Promise<T> {
    let result: T | undefined;
    this.#waiting.push(() => {
      result = change();
    });
    await this.#flush();
    return result as T;
  }

  /** The library keeps one view of the tables for a turn of the event loop, and for longer if that is busy. */
  renewView(): void {
    this.#root.resetReadTxn();
  }

  usage(): TableUsage {
    const entries = this.entries.getStats() as TableStats;
    const pages = [entries, this.contents.getStats() as TableStats, this.recency.getStats() as TableStats]
      .map((stats) => stats.treeBranchPageCount + stats.treeLeafPageCount + stats.overflowPages)
      .reduce((sum, count) => sum + count);
    return {
      entries: entries.entryCount,
      indexBytes: (entries.lastPageNumber + 1) * entries.pageSize,
      liveIndexBytes: pages * entries.pageSize,
    };
  }

  /** Writes a copy without the free pages. */
  compactTo(path: string): Promise<void> {
    return this.#root.backup(path, true);
  }

  close(): Promise<void> {
    return this.#root.close();
  }

  async #commitWaiting(): Promise<void> {
    const changes = this.#waiting;
    this.#waiting = [];
    try {
      // Only a child transaction is rolled back if its function throws.
      await this.#root.childTransaction(() => {
        for (const change of changes) change();
      });
    } catch (error) {
      throw await commitFailure(error);
    }
  }
}

async function commitFailure(error: unknown): Promise<KilnError> {
  // The library hands over the real cause as a second rejected promise.
  const pending = error instanceof Error && 'commitError' in error ? error.commitError : Promise.reject(error);
  const cause: unknown = await Promise.resolve(pending).catch((reason) => reason);
  const errno = cause instanceof Error && 'code' in cause ? cause.code : undefined;
  const full = errno === constants.errno.ENOSPC || errno === constants.errno.EDQUOT;
  const message = `the store's index cannot be written: ${messageOf(cause)}`;
  return new KilnError(full ? Code.RESOURCE_EXHAUSTED : Code.UNAVAILABLE, message, { cause });
}
