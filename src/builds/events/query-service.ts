import { fromBinary, type MessageInitShape } from '@bufbuild/protobuf';
import { sql } from 'kysely';
import { RE2JS } from 're2js';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { formatSize } from '../../lib/units.ts';
import {
  BuildEventSchema,
  NewerQueryBuildEvents,
  QueryBuildEvents,
  type QueryEventStreamsRequest,
  type QueryEventStreamsResponseSchema,
} from '../../protocol/proto/build-events.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import { createInstanceFilter, isBuildVisible } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import type { BuildEventRow, BuildStreamRow } from '../tables.ts';

const ROWS_PER_QUERY = 200;
/** An estimate of the memory that a decoded event takes in addition to its bytes. */
const EVENT_OVERHEAD = 200;
/**
 * Only a pattern with a counted repetition, such as `x{1000}`, compiles to more RE2 instructions per byte than this.
 */
const MAX_INSTRUCTIONS_PER_BYTE = 3;

/**
 * Creates BuildGrid's QueryBuildEvents service under both its older and its newer name. The API has no paging, so the
 * whole response must fit in one message.
 */
export function createQueryBuildEventsServices(deps: BuildsDeps): RpcService[] {
  const { messageSize, filterSize } = deps.limits;

  async function queryEventStreams(
    { buildIdPattern }: QueryEventStreamsRequest,
    { context, signal }: ServerCall,
  ): Promise<MessageInitShape<typeof QueryEventStreamsResponseSchema>> {
    const pattern = compilePattern(buildIdPattern, filterSize);
    let size = 0;
    const reserve = (bytes: number): void => {
      // This counts the bytes against the limit on the memory of all calls, and throws if they do not fit.
      context.reserve(bytes + EVENT_OVERHEAD);
      size += bytes + EVENT_OVERHEAD;
      if (size <= messageSize) return;
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `use a narrower pattern: the matching events are larger than the limit of ${formatSize(messageSize)} (raise it with --limit message-size=SIZE)`,
      );
    };
    const streams = [];
    for await (const row of readAllStreams(deps)) {
      await yieldIfDue();
      signal.throwIfAborted();
      const { build_id: buildId, component, invocation_id: invocationId } = row;
      // The API matches the pattern against the stream's id in this dotted form.
      const isMatch = pattern.matcher(`${buildId}.${component}.${invocationId}`).find();
      if (!isMatch || !isBuildVisible(row, createInstanceFilter(context))) continue;
      const streamId = { buildId, component, invocationId };
      const events = [];
      for await (const { sequence, data } of readEvents(deps, row)) {
        reserve(data.length);
        events.push({ streamId, sequenceNumber: BigInt(sequence), event: fromBinary(BuildEventSchema, data) });
      }
      streams.push({ streamId, events });
    }
    return { streams };
  }

  return [
    defineService(QueryBuildEvents, { queryEventStreams }),
    defineService(NewerQueryBuildEvents, { queryEventStreams }),
  ];
}

function compilePattern(pattern: string, maxSize: number): RE2JS {
  const field = 'build_id_pattern';
  const hint = '(raise it with --limit filter-size=SIZE)';
  if (Buffer.byteLength(pattern) > maxSize) {
    throw invalidArgument(field, `the pattern is longer than the limit of ${maxSize} bytes ${hint}`);
  }
  const compiled = tryOrError(() => RE2JS.compile(pattern));
  if (compiled instanceof KilnError) {
    throw invalidArgument(field, `${compiled.message}; use RE2 syntax, which has no look-around or back-references`);
  }
  // Matching time grows with the size of the compiled program, in which each `x{1000}` is written out in full.
  if (compiled.programSize() > MAX_INSTRUCTIONS_PER_BYTE * maxSize) {
    throw invalidArgument(field, `the pattern's repetitions expand beyond the limit of ${maxSize} bytes ${hint}`);
  }
  return compiled;
}

/** Yields every event stream. `instances` lists, as JSON, the instances that the stream's build used. */
async function* readAllStreams({ db }: BuildsDeps): AsyncGenerator<BuildStreamRow & { instances: string }> {
  const streams = db.query
    .selectFrom('kiln_build_streams as stream')
    .innerJoin('kiln_builds', 'kiln_builds.id', 'stream.build')
    .selectAll('stream')
    .select('instances')
    .orderBy('stream.build')
    .orderBy('stream.id')
    .limit(ROWS_PER_QUERY);
  // The empty key sorts before every row. After a short page `last` is undefined, which ends the loop.
  for (let last: Pick<BuildStreamRow, 'build' | 'id'> | undefined = { build: '', id: '' }; last; ) {
    const rows: (BuildStreamRow & { instances: string })[] = await streams
      .where(sql<boolean>`(stream.build, stream.id) > (${last.build}, ${last.id})`)
      .execute();
    yield* rows;
    last = rows[ROWS_PER_QUERY - 1];
  }
}

async function* readEvents({ db }: BuildsDeps, { build, id }: BuildStreamRow): AsyncGenerator<BuildEventRow> {
  const events = db.query
    .selectFrom('kiln_build_events')
    .selectAll()
    .where('build', '=', build)
    .where('stream', '=', id);
  // Sequence numbers are never negative. After a short page `after` is undefined, which ends the loop.
  for (let after: number | undefined = -1; after !== undefined; await yieldIfDue()) {
    const rows: BuildEventRow[] = await events
      .where('sequence', '>', after)
      .orderBy('sequence')
      .limit(ROWS_PER_QUERY)
      .execute();
    yield* rows;
    after = rows[ROWS_PER_QUERY - 1]?.sequence;
  }
}
