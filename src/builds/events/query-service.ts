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
import { getVisibility, isBuildVisible } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import type { BuildEventRow, BuildStreamRow } from '../tables.ts';

const ROWS_PER_QUERY = 200;
/** What an event or a stream takes in memory beyond its bytes. */
const EVENT_OVERHEAD = 200;
/** No pattern without a counted repetition compiles to more. */
const MAX_INSTRUCTIONS_PER_BYTE = 3;

/** BuildGrid's QueryBuildEvents, under both of its names. It has no pages, so an answer is bounded as one message. */
export function createQueryBuildEventsServices(deps: BuildsDeps): RpcService[] {
  const { messageSize, filterSize } = deps.limits;

  async function queryEventStreams(
    { buildIdPattern }: QueryEventStreamsRequest,
    { context, signal }: ServerCall,
  ): Promise<MessageInitShape<typeof QueryEventStreamsResponseSchema>> {
    const pattern = compilePattern(buildIdPattern, filterSize);
    let size = 0;
    const reserve = (bytes: number): void => {
      context.reserve(bytes + EVENT_OVERHEAD);
      size += bytes + EVENT_OVERHEAD;
      if (size <= messageSize) return;
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `the events are over ${formatSize(messageSize)} (the limit message-size); narrow the pattern`,
      );
    };
    const streams = [];
    for await (const row of readAllStreams(deps)) {
      await yieldIfDue();
      signal.throwIfAborted();
      const { build_id: buildId, component, invocation_id: invocationId } = row;
      if (
        !pattern.matcher(`${buildId}.${component}.${invocationId}`).find() ||
        !isBuildVisible(row, getVisibility(context))
      )
        continue;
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
  if (Buffer.byteLength(pattern) > maxSize)
    throw invalidArgument(field, `it is longer than ${maxSize} bytes (the limit filter-size)`);
  const compiled = tryOrError(() => RE2JS.compile(pattern));
  if (compiled instanceof KilnError)
    throw invalidArgument(field, `${compiled.message}; patterns are RE2's, with no look-around or back-references`);
  // Matching is linear in the text, but also in the pattern with each `x{1000}` written out.
  if (compiled.programSize() > MAX_INSTRUCTIONS_PER_BYTE * maxSize)
    throw invalidArgument(field, `its repetitions expand too far for ${maxSize} bytes (the limit filter-size)`);
  return compiled;
}

async function* readAllStreams({ db }: BuildsDeps): AsyncGenerator<BuildStreamRow & { instances: string }> {
  const streams = db.query
    .selectFrom('kiln_build_streams as stream')
    .innerJoin('kiln_builds', 'kiln_builds.id', 'stream.build')
    .selectAll('stream')
    .select('instances')
    .orderBy('stream.build')
    .orderBy('stream.id')
    .limit(ROWS_PER_QUERY);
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
