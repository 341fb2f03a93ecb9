import type { Counter } from 'prom-client';
import { v7 as uuid } from 'uuid';
import { type CacheRequest, RequestKind, type Witness } from '../../cache/services/witness.ts';
import { inBatches } from '../../lib/async/batches.ts';
import { coalesce } from '../../lib/async/coalesce.ts';
import { Code, messageOf } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import type { Archive } from '../archive.ts';
import { isBuildId } from '../build-ids.ts';
import { factColumns, lockBuild, noRequests } from '../catalog.ts';
import { ROWS_AT_ONCE, storable, type Tx, UNSYNCED } from '../tables.ts';
import type { BuildFacts, FileRef, RequestCounts } from '../views.ts';
import { ChunkWriter, fileLine } from './chunks.ts';

/** What one build has done since the last flush. */
interface Pending {
  readonly id: string;
  readonly caller: string;
  readonly tool: string;
  readonly startedAt: number;
  readonly instances: Set<string>;
  readonly counts: RequestCounts;
  chunks: ChunkWriter[];
  /** The requests that are in `chunks`. */
  buffered: number;
  journalBytes: number;
}

const CHUNK_SIZE = 512 * KiB;
const MAX_PENDING_BUILDS = 10_000;
const MAX_INSTANCES = 16;

/** Takes down the cache requests of builds. A call only appends to memory; what does not fit is dropped and counted. */
export class Recorder {
  readonly #archive: Archive;
  readonly #dropped: Counter;
  #pending = new Map<string, Pending>();
  #flushing = new Map<string, Pending>();
  #bytes = 0;
  #isFailing = false;

  constructor(archive: Archive) {
    this.#archive = archive;
    this.#dropped = archive.telemetry.metrics.counter({
      name: 'kiln_request_log_dropped_total',
      help: "Cache requests that were served and are missing from their build's log.",
    });
  }

  readonly witness: Witness = (call, instance, requests) => {
    const { invocation, visit } = call;
    if (invocation === '') return;
    const durationMs = visit.elapsedMs;
    const start = this.#archive.clock.now() - durationMs;
    let build = this.#pending.get(invocation);
    if (!build && isBuildId(invocation)) {
      const { toolName = '', toolVersion = '' } = call.requestMetadata.toolDetails ?? {};
      build = this.#begin(invocation, {
        caller: visit.caller,
        tool: `${toolName} ${toolVersion}`.trim(),
        startedAt: start,
      });
    }
    if (!build) return void this.#dropped.inc(requests.length);
    for (const request of requests) count(build.counts, request);
    if (build.instances.size <= MAX_INSTANCES) build.instances.add(instance);
    const chunk = this.#chunkOf(build);
    if (!chunk) return this.#drop(build, requests.length);
    const before = chunk.length;
    chunk.call({ start, durationMs, instance, metadata: call.encodedMetadata as Buffer });
    for (const request of requests) chunk.request(request);
    build.buffered += requests.length;
    this.#bytes += chunk.length - before;
  };

  /** Says what a build's events call these blobs. */
  name(id: string, files: readonly FileRef[]): void {
    if (files.length === 0) return;
    const build =
      this.#pending.get(id) ?? this.#begin(id, { caller: '', tool: '', startedAt: this.#archive.clock.now() });
    const chunk = build && this.#chunkOf(build);
    if (!chunk) return;
    const before = chunk.length;
    chunk.files(files.map(({ name, blob }) => fileLine(blob?.digest.split('/').at(-2) ?? '', name)).join(''));
    this.#bytes += chunk.length - before;
  }

  /** Whether anything of this build may be unstored. */
  holds(id: string): boolean {
    return this.#pending.has(id) || this.#flushing.has(id);
  }

  /** Stores all that was recorded before the call. It does not fail: what cannot be stored is counted as dropped. */
  readonly flush = coalesce(async () => {
    const [builds, bytes] = [[...this.#pending.values()], this.#bytes];
    [this.#flushing, this.#pending] = [this.#pending, new Map()];
    for (const batch of inBatches(builds, ROWS_AT_ONCE)) {
      await this.#journal(batch).catch((error) => this.#fail(error));
      for (const build of batch) this.#drop(build, build.buffered);
      await this.#archive.db
        .transaction((tx) => this.#count(tx, batch), UNSYNCED)
        .catch((error) => this.#retry(batch, error));
    }
    this.#flushing.clear();
    this.#bytes -= bytes;
  });

  #begin(id: string, first: Pick<Pending, 'caller' | 'tool' | 'startedAt'>): Pending | undefined {
    if (this.#pending.size >= MAX_PENDING_BUILDS) return undefined;
    const build = {
      id,
      ...first,
      instances: new Set<string>(),
      counts: noRequests(),
      chunks: [],
      buffered: 0,
      journalBytes: 0,
    };
    this.#pending.set(id, build);
    return build;
  }

  #chunkOf({ chunks }: Pending): ChunkWriter | undefined {
    if (this.#bytes >= this.#archive.limits.requestBuffer) return undefined;
    const last = chunks.at(-1);
    if (last && last.length < CHUNK_SIZE) return last;
    const chunk = new ChunkWriter(last && CHUNK_SIZE + 64 * KiB);
    chunks.push(chunk);
    return chunk;
  }

  #drop(build: Pending, requests: number): void {
    build.counts.dropped += requests;
    this.#dropped.inc(requests);
  }

  /** Leaves in `buffered` the requests that it did not store. */
  async #journal(batch: readonly Pending[]): Promise<void> {
    const { db, journal, limits } = this.#archive;
    const ids = batch.map(({ id }) => id);
    const rows = await db.query
      .selectFrom('kiln_builds')
      .select(['id', 'requests', 'dropped', 'instances'])
      .where('id', 'in', ids)
      .execute();
    const known = new Map(rows.map((row) => [row.id, row]));
    const kept = batch.filter((build) => {
      const { requests = 0, dropped = 0, instances = '[]' } = known.get(build.id) ?? {};
      // Who may see a build goes by its instances, so it keeps no request whose instance it cannot list.
      return requests - dropped < limits.buildRequests && instancesOf(instances, build).length <= MAX_INSTANCES;
    });
    await journal.add(
      kept.flatMap(({ id, chunks }) => chunks.map(({ bytes }) => ({ build: id, id: uuid(), data: bytes }))),
    );
    for (const build of kept) {
      build.journalBytes += build.chunks.reduce((sum, { length }) => sum + length, 0);
      build.buffered = 0;
    }
    this.#isFailing = false;
  }

  async #count(tx: Tx, batch: readonly Pending[]): Promise<void> {
    // Replicas lock rows in one order.
    for (const build of batch.toSorted((a, b) => (a.id < b.id ? -1 : 1))) {
      const row = await lockBuild(tx, build.id, build.caller, Math.floor(build.startedAt));
      const facts: BuildFacts = JSON.parse(row.facts);
      facts.tool ||= storable(build.tool);
      const counts = noRequests();
      for (const name of Object.keys(counts) as (keyof RequestCounts)[]) counts[name] = row[name] + build.counts[name];
      await tx.query
        .updateTable('kiln_builds')
        .set({
          ...{ ...counts, ...factColumns(row, facts), listed: 1, unsettled: 1, revision: row.revision + 1 },
          active_at: this.#archive.clock.now(),
          request_bytes: row.request_bytes + build.journalBytes,
          instances: JSON.stringify(instancesOf(row.instances, build).slice(0, MAX_INSTANCES)),
        })
        .where('id', '=', build.id)
        .execute();
    }
  }

  /** Their requests are stored or dropped by now, and only the counts wait for the next flush. */
  #retry(batch: readonly Pending[], error: unknown): void {
    this.#fail(error);
    for (const failed of batch) {
      const { id, caller, tool, startedAt } = failed;
      const build = this.#pending.get(id) ?? this.#begin(id, { caller, tool, startedAt });
      if (!build) continue;
      for (const name of Object.keys(build.counts) as (keyof RequestCounts)[])
        build.counts[name] += failed.counts[name];
      for (const instance of failed.instances) build.instances.add(instance);
      build.journalBytes += failed.journalBytes;
    }
  }

  #fail(error: unknown): void {
    if (!this.#isFailing) this.#archive.telemetry.log.warn(`cannot store the request log: ${messageOf(error)}`);
    this.#isFailing = true;
  }
}

function instancesOf(stored: string, { instances }: Pending): string[] {
  return [...new Set([...JSON.parse(stored), ...instances])];
}

function count(counts: RequestCounts, { kind, code, sent = 0 }: CacheRequest): void {
  counts.requests++;
  if (kind === RequestKind.READ_BLOB) counts.downloaded += sent;
  else if (kind === RequestKind.WRITE_BLOB) counts.uploaded += sent;
  else if (kind === RequestKind.EXECUTE && code === Code.OK) counts.executions++;
  else if (kind === RequestKind.READ_RESULT && code === Code.OK) counts.hits++;
  else if (kind === RequestKind.READ_RESULT && code === Code.NOT_FOUND) counts.misses++;
}
