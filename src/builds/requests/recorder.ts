import type { Counter } from 'prom-client';
import { v7 as uuid } from 'uuid';
import { type CacheRequest, RequestKind, type RequestObserver } from '../../cache/services/request-observer.ts';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import { Code, errorMessage } from '../../lib/errors.ts';
import { DAY, KiB } from '../../lib/units.ts';
import type { Scope } from '../../protocol/scope.ts';
import { isBuildId } from '../build-ids.ts';
import { createRequestCounts } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { isTrustedBy } from '../scopes.ts';
import { type RequestTotals, SQL_BATCH_LIMITS } from '../tables.ts';
import type { BuildsThread } from '../thread/builds-thread.ts';
import { type FlushedRequests, MAX_INSTANCES, mergeInstances } from './build-totals.ts';
import { JournalChunkWriter } from './journal-chunks.ts';

/** The requests that one build has made since the last flush. */
interface PendingBuild extends FlushedRequests {
  chunks: JournalChunkWriter[];
  /** The number of requests in `chunks` that are not in the journal yet. */
  buffered: number;
}

type FlushStep = 'requests' | 'totals';

const CHUNK_SIZE = 512 * KiB;
/** A chunk is closed only after a call has taken it past `CHUNK_SIZE`. This leaves room for that call's records. */
const CHUNK_HEADROOM = 64 * KiB;
const MAX_PENDING_BUILDS = 10_000;
/** A result's times are whatever its writer claimed, so a hit counts for at most this much, and the total stays storable. */
const MAX_SAVED_MS = DAY;

/**
 * Records the cache requests of builds. Recording only appends to a buffer in memory, so it never delays a call.
 * `flush` writes the buffer to the journal, which holds a build's requests until they are compacted into one log.
 * Requests that do not fit in the buffer are dropped and counted.
 */
export class RequestRecorder {
  readonly #deps: BuildsDeps;
  readonly #thread: BuildsThread;
  readonly #droppedCounter: Counter;
  #pending = new Map<string, PendingBuild>();
  #flushing = new Map<string, PendingBuild>();
  #bufferedBytes = 0;
  /** The steps of a flush whose last attempt failed. */
  readonly #failing = new Set<FlushStep>();

  constructor(deps: BuildsDeps, thread: BuildsThread) {
    this.#deps = deps;
    this.#thread = thread;
    this.#droppedCounter = deps.telemetry.metrics.counter({
      name: 'kiln_request_log_dropped_total',
      help: "Cache requests that were served but could not be recorded in their build's request log.",
    });
  }

  /** Records a call's requests under the invocation that its metadata names. This runs on the cache's hot path. */
  readonly observe: RequestObserver = (call, instance, requests) => {
    const { invocation, context } = call;
    if (invocation === '') return;
    const durationMs = context.elapsedMs;
    const start = this.#deps.clock.now() - durationMs;
    const { scope } = context.identity;
    let build = this.#pending.get(getPendingKey(invocation, scope));
    if (!build && isBuildId(invocation)) {
      const { toolName = '', toolVersion = '' } = call.requestMetadata.toolDetails ?? {};
      build = this.#addPending(invocation, {
        caller: context.caller,
        scope,
        tool: `${toolName} ${toolVersion}`.trim(),
        startedAt: start,
      });
    }
    if (!build) {
      this.#droppedCounter.inc(requests.length);
      return;
    }
    for (const request of requests) countRequest(build.counts, request);
    // The set may grow to one over the limit, which is how `#writeJournal` sees that the limit was passed.
    if (build.instances.size <= MAX_INSTANCES) build.instances.add(instance);
    const chunk = this.#getWritableChunk(build);
    if (!chunk) {
      this.#countDropped(build, requests.length);
      return;
    }
    const before = chunk.length;
    chunk.writeCall({ start, durationMs, instance, metadata: call.encodedMetadata as Buffer });
    for (const request of requests) chunk.writeRequest(request, scope !== undefined);
    build.buffered += requests.length;
    this.#bufferedBytes += chunk.length - before;
  };

  /** Records the names that a build's events give to blobs, for its request log. `formatFileLine` makes the lines. */
  recordFileNames(id: string, lines: string, scope: Scope | undefined): void {
    if (lines === '') return;
    const build =
      this.#pending.get(getPendingKey(id, scope)) ??
      this.#addPending(id, { caller: '', scope, tool: '', startedAt: this.#deps.clock.now() });
    const chunk = build && this.#getWritableChunk(build);
    if (!chunk) return;
    const before = chunk.length;
    chunk.writeFiles(lines);
    this.#bufferedBytes += chunk.length - before;
  }

  /** Returns true if some of this build's requests may not be stored yet. The id may be a short one. */
  hasUnflushed(id: string): boolean {
    return [...this.#pending.keys(), ...this.#flushing.keys()].some((fullId) => fullId.startsWith(id));
  }

  /** Stores everything recorded before the call. It never rejects: requests that it cannot store count as dropped. */
  readonly flush = coalesce(async () => {
    const builds = [...this.#pending.values()];
    const bytes = this.#bufferedBytes;
    this.#flushing = this.#pending;
    this.#pending = new Map();
    for (const batch of splitIntoBatches(builds, SQL_BATCH_LIMITS)) {
      await this.#writeJournal(batch).catch((error) => this.#logFailure('requests', error));
      // `#writeJournal` has set `buffered` to 0 for each build that it stored, so this counts only what it did not.
      for (const build of batch) this.#countDropped(build, build.buffered);
      const flushed = batch.map(({ chunks, buffered, ...totals }) => totals);
      await this.#thread.run('addRequestTotals', flushed).then(
        () => this.#failing.delete('totals'),
        (error) => this.#requeueCounts(batch, error),
      );
    }
    this.#flushing.clear();
    this.#bufferedBytes -= bytes;
  });

  #addPending(
    id: string,
    first: Pick<PendingBuild, 'caller' | 'scope' | 'tool' | 'startedAt'>,
  ): PendingBuild | undefined {
    if (this.#pending.size >= MAX_PENDING_BUILDS) return undefined;
    const build = {
      id,
      ...first,
      instances: new Set<string>(),
      counts: createRequestCounts(),
      chunks: [],
      buffered: 0,
      journalBytes: 0,
    };
    this.#pending.set(getPendingKey(id, first.scope), build);
    return build;
  }

  /** Returns the chunk to append to, or undefined if the buffer is full. */
  #getWritableChunk({ chunks }: PendingBuild): JournalChunkWriter | undefined {
    if (this.#bufferedBytes >= this.#deps.limits.requestBuffer) return undefined;
    const last = chunks.at(-1);
    if (last && last.length < CHUNK_SIZE) return last;
    // A build's first chunk starts small. Once it has filled one, allocate the next at full size to avoid copying.
    const chunk = new JournalChunkWriter(last && CHUNK_SIZE + CHUNK_HEADROOM);
    chunks.push(chunk);
    return chunk;
  }

  #countDropped(build: PendingBuild, requests: number): void {
    build.counts.dropped += requests;
    this.#droppedCounter.inc(requests);
  }

  /** Writes the builds' chunks to the journal, and resets `buffered` for each build whose chunks were written. */
  async #writeJournal(batch: readonly PendingBuild[]): Promise<void> {
    const { db, journal, limits } = this.#deps;
    // A scoped build's row is made first, so that the check below also holds between two callers that name a new build.
    const scopedIds = new Set(batch.filter(({ scope }) => scope).map(({ id }) => id));
    const firstRequests = batch.filter(({ id }) => scopedIds.has(id));
    const claims = firstRequests.map(({ id, caller, scope, startedAt }) => ({ id, caller, scope, startedAt }));
    if (claims.length > 0) await this.#thread.run('createBuildRows', claims);
    const ids = batch.map(({ id }) => id);
    const rows = await db.query
      .selectFrom('kiln_builds')
      .select(['id', 'requests', 'dropped', 'instances', 'cache_scope'])
      .where('id', 'in', ids)
      .execute();
    const known = new Map(rows.map((row) => [row.id, row]));
    const accepted = batch.filter((build) => {
      // A scoped caller may not add to a build of another scope, or of none. `addRequestTotals` leaves it out too.
      if (!isTrustedBy(known.get(build.id)?.cache_scope, build.scope)) {
        build.buffered = 0;
        return false;
      }
      const { requests = 0, dropped = 0, instances = '[]' } = known.get(build.id) ?? {};
      // Access to a build is checked against its list of instances, so drop the requests if the list would overflow.
      return requests - dropped < limits.buildRequests && mergeInstances(instances, build).length <= MAX_INSTANCES;
    });
    await journal.add(
      accepted.flatMap(({ id, chunks }) => chunks.map(({ bytes }) => ({ build: id, id: uuid(), data: bytes }))),
    );
    for (const build of accepted) {
      build.journalBytes += build.chunks.reduce((sum, { length }) => sum + length, 0);
      build.buffered = 0;
    }
    this.#failing.delete('requests');
  }

  /** Keeps the counts of a failed update for the next flush. The requests themselves are already stored or dropped. */
  #requeueCounts(batch: readonly PendingBuild[], error: unknown): void {
    this.#logFailure('totals', error);
    for (const failed of batch) {
      const { id, caller, scope, tool, startedAt } = failed;
      const build =
        this.#pending.get(getPendingKey(id, scope)) ?? this.#addPending(id, { caller, scope, tool, startedAt });
      if (!build) continue;
      for (const name of Object.keys(build.counts) as (keyof RequestTotals)[])
        build.counts[name] += failed.counts[name];
      for (const instance of failed.instances) build.instances.add(instance);
      build.journalBytes += failed.journalBytes;
    }
  }

  /** Flushes are frequent, so after one failure is logged, no other is until every step has succeeded again. */
  #logFailure(step: FlushStep, error: unknown): void {
    if (this.#failing.size === 0) this.#deps.telemetry.log.warn(`cannot store the request log: ${errorMessage(error)}`);
    this.#failing.add(step);
  }
}

/** The requests of each scope are kept apart until it is known whose build it is. No build's id has a newline. */
function getPendingKey(id: string, scope: Scope | undefined): string {
  return scope === undefined ? id : `${id}\n${scope}`;
}

function countRequest(counts: RequestTotals, { kind, code, sent = 0, result, execution }: CacheRequest): void {
  counts.requests++;
  if (kind === RequestKind.READ_BLOB) counts.downloaded += sent;
  else if (kind === RequestKind.WRITE_BLOB) counts.uploaded += sent;
  else if (kind === RequestKind.EXECUTE) {
    if (code === Code.OK) counts.executions++;
    if (execution) counts.queue_waits++;
    counts.queued_ms += execution?.queuedMs ?? 0;
  } else if (kind === RequestKind.READ_RESULT && code === Code.OK) {
    counts.hits++;
    counts.saved_ms += Math.min(result?.executionMs ?? 0, MAX_SAVED_MS);
  } else if (kind === RequestKind.READ_RESULT && code === Code.NOT_FOUND) counts.misses++;
}
