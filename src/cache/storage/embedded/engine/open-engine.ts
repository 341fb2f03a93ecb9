import { LRUCache } from 'lru-cache';
import { runPeriodically } from '../../../../lib/async/periodic.ts';
import { Teardown } from '../../../../lib/async/teardown.ts';
import { errorMessage } from '../../../../lib/errors.ts';
import { KiB, MINUTE, SECOND } from '../../../../lib/units.ts';
import { isSamePosition } from '../index/entry.ts';
import { describeKey } from '../keys.ts';
import { EMPTY_STORE_BYTES } from '../value-files.ts';
import { AccessClock } from './access-clock.ts';
import { AccessJournal } from './access-journal.ts';
import { StoreDisk } from './disk.ts';
import { MAX_INLINE_SIZE, type StoreEngine, type StoreUsage } from './engine.ts';
import { EngineReader } from './engine-reader.ts';
import { measureAccessTimeRange } from './eviction-cutoff.ts';
import type { RetentionOptions } from './eviction-reporter.ts';
import { Evictor } from './evictor.ts';
import { LocalEngine } from './local-engine.ts';
import { createResultScan, type ResultScan } from './result-scan.ts';
import { SpaceManager, type StoreOccupancy } from './space-manager.ts';
import { openStoreState, type StoreState } from './store-state.ts';

export interface StoreEngineOptions extends RetentionOptions {
  readonly path: string;
}

const MAINTENANCE_INTERVAL = SECOND;
/**
 * Eviction needs free space to copy one log segment, and this much more. A segment may exceed its size by one record,
 * and the 64 KiB allow for new files being rounded up to whole disk blocks.
 */
const SCRATCH_SLACK_BYTES = MAX_INLINE_SIZE + 64 * KiB;
/** Finding the least recently used value scans the index. A store with more values than this caches the answer. */
const MAX_VALUES_FOR_FRESH_SCAN = 100_000;

/**
 * Recovers a store and starts its maintenance tasks. The caller must hold the directory's lock. Two jobs continue in
 * the background while the first requests are served: the sweep, which deletes files that are not in the index, and
 * shrinking to the size limit.
 */
export async function openStoreEngine(
  options: StoreEngineOptions,
): Promise<{ engine: StoreEngine; scanResults: ResultScan } & AsyncDisposable> {
  const { path, maxSize, telemetry } = options;
  const { log } = telemetry;
  const disk = new StoreDisk(path);
  const capacity = Math.min(maxSize, disk.size);
  await using teardown = new Teardown();
  const state = await openStoreState(path, { capacity, log });
  const { recovered, index, segments, writer, janitor, engineWriter, checkpointer } = state;
  const writeCheckpoint = createCheckpointTask(state, disk, options);
  // Teardown runs in reverse order, so the final checkpoint is written after the log has been closed.
  teardown.defer(writeCheckpoint);
  teardown.use(state);

  const damaged = telemetry.metrics.counter({
    name: 'kiln_store_damaged_total',
    help: 'Values that were found damaged or lost on disk, and were removed.',
  });
  const onDamage = (problem: string, lostValues: number): void => {
    damaged.inc(lostValues);
    log.error({ path }, `the store has lost data, which clients will upload again: ${problem}`);
  };
  damaged.inc(recovered.lostValues);
  for (const problem of recovered.problems) log.error({ path }, `the store is damaged: ${problem}`);

  const accessClock = new AccessClock({ ...options, capacity, latest: recovered.latestAccessTime });
  const evictor = new Evictor({ ...options, ...state, accessClock, onDamage });
  const measure = (): StoreOccupancy => ({
    evictable: segments.bytes + index.fileBytes + janitor.bytes,
    fixed: EMPTY_STORE_BYTES + checkpointer.bytes,
    scratch: state.segmentSize + SCRATCH_SLACK_BYTES + checkpointer.nextBytes,
  });
  const space = teardown.use(new SpaceManager({ maxSize, disk, evictor, measure, log }));
  // The journal writes access times to the log, so that the LRU order survives a crash.
  const journal = new AccessJournal(writer, space);
  teardown.defer(() => journal.flush());
  const engineReader = new EngineReader({
    ...state,
    accessClock,
    journal,
    onDamagedRecord(key, entry, problem) {
      // Ignore the damage if the value has since been moved, replaced or removed.
      if (!isSamePosition(index.get(index.fingerprint(key)), entry)) return;
      onDamage(`${describeKey(key)} is damaged: ${problem}`, 1);
      // Only the damaged record names the value's file, so a sweep has to find it.
      if (entry.isFile) janitor.requestSweep();
      // The damage may mean that the segment being written was truncated or deleted. Write no more records to it.
      const segment = segments.get(entry.segment);
      if (segment) void writer.closeIfOpen(segment);
      void engineWriter.remove(key, entry);
    },
  });
  const readUsage = createUsageReader(state, space, options);
  const engine = new LocalEngine({ ...state, engineReader, space, accessClock, onDamage, readUsage });

  const closing = new AbortController();
  const onError = (error: unknown): void => log.error({ err: error }, "the store's maintenance failed");
  const everySecond = (task: () => Promise<void>): void => {
    teardown.use(runPeriodically(task, { clock: options.clock, intervalMs: MAINTENANCE_INTERVAL, onError }));
  };
  const sweep = (): Promise<void> => janitor.sweep((file) => engine.isInUse(file), closing.signal);
  // The first checkpoint stores the index's hash seed, without which the log's access records cannot be replayed.
  if (recovered.checkpointBytes === 0) await writeCheckpoint();
  space.shrinkToFit();
  const firstSweep = sweep();
  teardown.defer(() => firstSweep);
  everySecond(async () => journal.flush());
  everySecond(async () => (checkpointer.isDue ? writeCheckpoint() : undefined));
  everySecond(async () => (janitor.isSweepDue ? sweep() : undefined));
  teardown.defer(() => closing.abort());

  const opened = teardown.move();
  return { engine, scanResults: createResultScan(state), [Symbol.asyncDispose]: () => opened[Symbol.asyncDispose]() };
}

/**
 * Returns a task that writes a checkpoint, which is a snapshot of the index. A failure only makes the next start
 * slower, so the task warns and never rejects.
 */
function createCheckpointTask(
  { checkpointer }: StoreState,
  disk: StoreDisk,
  { clock, telemetry }: StoreEngineOptions,
): () => Promise<void> {
  let warnedAt = Number.NEGATIVE_INFINITY;
  return async () => {
    try {
      if (disk.available < checkpointer.nextBytes) throw new Error('its disk is full');
      await checkpointer.write();
    } catch (error) {
      if (clock.now() - warnedAt < MINUTE) return;
      warnedAt = clock.now();
      telemetry.log.warn(
        `cannot write the store's checkpoint, so its next start will be slower: ${errorMessage(error)}`,
      );
    }
  };
}

/** Returns a function that reads the store's usage, and registers the same figures as metrics. */
function createUsageReader(
  { index }: StoreState,
  space: SpaceManager,
  { maxSize, clock, telemetry }: StoreEngineOptions,
): () => Promise<StoreUsage> {
  const gauge = (name: `kiln_${string}`, help: string, read: () => number): void =>
    telemetry.metrics.gauge({ name, help }, read);
  gauge('kiln_store_bytes', 'Disk space that the embedded store takes.', () => space.used);
  gauge('kiln_store_max_bytes', 'Disk space that the embedded store may take.', () => maxSize);
  gauge('kiln_store_entries', 'Blobs and action results in the embedded store.', () => index.count);
  const earliestAccess = new LRUCache<'time', number>({
    max: 1,
    ttl: MINUTE,
    fetchMethod: async () => (await measureAccessTimeRange(index)).earliest,
  });
  return async () => {
    const accessTime = await earliestAccess.forceFetch('time', {
      forceRefresh: index.count < MAX_VALUES_FOR_FRESH_SCAN,
    });
    return {
      bytes: space.used,
      maxBytes: maxSize,
      entries: index.count,
      oldestMs: Math.max(0, clock.now() - accessTime),
    };
  };
}
