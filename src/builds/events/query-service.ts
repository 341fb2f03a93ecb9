import { fromBinary, type MessageInitShape } from '@bufbuild/protobuf';
import { sql } from 'kysely';
import { RE2JS } from 're2js';
import { pace } from '../../lib/async/pace.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { formatSize } from '../../lib/units.ts';
import {
  BuildEventSchema,
  NewerQueryBuildEvents,
  QueryBuildEvents,
  type QueryEventStreamsRequest,
  type QueryEventStreamsResponseSchema,
} from '../../protocol/proto/build-events.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import type { Archive } from '../archive.ts';
import { isVisible, sightOf } from '../catalog.ts';
import type { EventRow, StreamRow } from '../tables.ts';

const ROWS = 200;
/** What an event or a stream takes in memory beyond its bytes. */
const OVERHEAD = 200;
/** No pattern without a counted repetition compiles to more. */
const STEPS_PER_BYTE = 3;

/** BuildGrid's QueryBuildEvents, under both of its names. It has no pages, so an answer is bounded as one message. */
export function queryServices(archive: Archive): Service[] {
  const { messageSize, filterSize } = archive.limits;

  async function queryEventStreams(
    { buildIdPattern }: QueryEventStreamsRequest,
    { visit, signal }: Call,
  ): Promise<MessageInitShape<typeof QueryEventStreamsResponseSchema>> {
    const pattern = compile(buildIdPattern, filterSize);
    let size = 0;
    const spend = (bytes: number): void => {
      visit.reserve(bytes + OVERHEAD);
      size += bytes + OVERHEAD;
      if (size <= messageSize) return;
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `the events are over ${formatSize(messageSize)} (the limit message-size); narrow the pattern`,
      );
    };
    const streams = [];
    for await (const row of allStreams(archive)) {
      await pace();
      signal.throwIfAborted();
      const { build_id: buildId, component, invocation_id: invocationId } = row;
      if (!pattern.matcher(`${buildId}.${component}.${invocationId}`).find() || !isVisible(row, sightOf(visit)))
        continue;
      const streamId = { buildId, component, invocationId };
      const events = [];
      for await (const { sequence, data } of eventsOf(archive, row)) {
        spend(data.length);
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

function compile(pattern: string, maxSize: number): RE2JS {
  const field = 'build_id_pattern';
  if (Buffer.byteLength(pattern) > maxSize)
    throw invalidArgument(field, `it is longer than ${maxSize} bytes (the limit filter-size)`);
  const compiled = attempt(() => RE2JS.compile(pattern));
  if (compiled instanceof KilnError)
    throw invalidArgument(field, `${compiled.message}; patterns are RE2's, with no look-around or back-references`);
  // Matching is linear in the text, but also in the pattern with each `x{1000}` written out.
  if (compiled.programSize() > STEPS_PER_BYTE * maxSize)
    throw invalidArgument(field, `its repetitions expand too far for ${maxSize} bytes (the limit filter-size)`);
  return compiled;
}

async function* allStreams({ db }: Archive): AsyncGenerator<StreamRow & { instances: string }> {
  const streams = db.query
    .selectFrom('kiln_build_streams as stream')
    .innerJoin('kiln_builds', 'kiln_builds.id', 'stream.build')
    .selectAll('stream')
    .select('instances')
    .orderBy('stream.build')
    .orderBy('stream.id')
    .limit(ROWS);
  for (let last: Pick<StreamRow, 'build' | 'id'> | undefined = { build: '', id: '' }; last; ) {
    const rows: (StreamRow & { instances: string })[] = await streams
      .where(sql<boolean>`(stream.build, stream.id) > (${last.build}, ${last.id})`)
      .execute();
    yield* rows;
    last = rows[ROWS - 1];
  }
}

async function* eventsOf({ db }: Archive, { build, id }: StreamRow): AsyncGenerator<EventRow> {
  const events = db.query
    .selectFrom('kiln_build_events')
    .selectAll()
    .where('build', '=', build)
    .where('stream', '=', id);
  for (let after: number | undefined = -1; after !== undefined; await pace()) {
    const rows: EventRow[] = await events.where('sequence', '>', after).orderBy('sequence').limit(ROWS).execute();
    yield* rows;
    after = rows[ROWS - 1]?.sequence;
  }
}
