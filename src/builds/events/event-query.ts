import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { sql } from 'kysely';
import { RE2JS } from 're2js';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { formatSize, MiB } from '../../lib/units.ts';
import {
  QueryEventStreamsResponse_BuildEventStreamSchema as BuildEventStreamSchema,
  OrderedBuildEventSchema,
  QueryEventStreamsResponseSchema,
} from '../../protocol/proto/build-events.ts';
import { encodeMessage } from '../../protocol/wire/codec.ts';
import { askIfBuildVisible } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { selectItems } from '../items.ts';
import type { BuildEventRow, BuildStreamRow, BuildsDb } from '../tables.ts';
import type { BuildsJobContext } from '../thread/job-context.ts';
import { EVENT_PART_SIZE, getEventPartsPrefix } from './event-parts.ts';
import { addEventSuffixes, listEventSuffixes } from './event-suffixes.ts';

export interface EventQuery {
  readonly buildIdPattern: string;
}

const ROWS_PER_QUERY = 200;
const READ_LIMITS = { maxCount: ROWS_PER_QUERY, maxBytes: MiB, getSize: ({ size }: { size: number }) => size };
/** An estimate of what an event takes in the response in addition to its bytes. */
const EVENT_OVERHEAD = 200;
/**
 * Only a pattern with a counted repetition, such as `x{1000}`, compiles to more RE2 instructions per byte than this.
 */
const MAX_INSTRUCTIONS_PER_BYTE = 3;

/**
 * Returns the encoded response of `QueryEventStreams`. A stored event is copied into it without being decoded, unless
 * it has a suffix. The API has no paging, so the whole response must fit in one message.
 */
export async function queryEventStreams(
  { db, limits: { messageSize, filterSize } }: Pick<BuildsDeps, 'db' | 'limits'>,
  { buildIdPattern }: EventQuery,
  context: BuildsJobContext,
): Promise<Uint8Array> {
  const pattern = compilePattern(buildIdPattern, filterSize);
  let size = 0;
  const reserve = async (bytes: number): Promise<void> => {
    size += bytes;
    // This counts the bytes against the limit on the memory of all calls, and throws if they do not fit.
    if (size <= messageSize) return context.reserve(bytes);
    throw new KilnError(
      Code.RESOURCE_EXHAUSTED,
      `use a narrower pattern: the matching events are larger than the limit of ${formatSize(messageSize)} (raise it with --limit message-size=SIZE)`,
    );
  };
  const response = new BinaryWriter();
  const startField = ({ number }: { number: number }): BinaryWriter => response.tag(number, WireType.LengthDelimited);
  for await (const row of readAllStreams(db)) {
    await yieldIfDue();
    context.signal.throwIfAborted();
    const { build_id: buildId, component, invocation_id: invocationId } = row;
    // The API matches the pattern against the stream's id in this dotted form.
    if (!pattern.matcher(`${buildId}.${component}.${invocationId}`).find()) continue;
    if (!(await askIfBuildVisible(row, context.canSee))) continue;
    const streamId = { buildId, component, invocationId };
    startField(QueryEventStreamsResponseSchema.field.streams).fork();
    response.raw(encodeMessage(BuildEventStreamSchema, { streamId }));
    const suffixes = await listEventSuffixes(db.query, row);
    await reserve(suffixes.reduce((sum, { data }) => sum + data.length, 0));
    for await (const { sequence, data } of readEvents(db, row, reserve)) {
      startField(BuildEventStreamSchema.field.events).fork();
      response.raw(encodeMessage(OrderedBuildEventSchema, { streamId, sequenceNumber: BigInt(sequence) }));
      startField(OrderedBuildEventSchema.field.event)
        .bytes(addEventSuffixes(sequence, data, suffixes))
        .join();
    }
    response.join();
  }
  return response.finish();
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
async function* readAllStreams(db: BuildsDb): AsyncGenerator<BuildStreamRow & { instances: string }> {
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

/** Yields a stream's events in order. It calls `reserve` with the size of what it is about to read. */
async function* readEvents(
  db: BuildsDb,
  { build, id }: BuildStreamRow,
  reserve: (bytes: number) => Promise<void>,
): AsyncGenerator<BuildEventRow> {
  const events = db.query
    .selectFrom('kiln_build_events')
    .where('build', '=', build)
    .where('stream', '=', id)
    .orderBy('sequence');
  const sizes = events.select(['sequence', sql<number>`length(data)`.as('size')]).limit(ROWS_PER_QUERY);
  // Sequence numbers are never negative. After a short page `after` is undefined, which ends the loop.
  for (let after: number | undefined = -1; after !== undefined; ) {
    const page: { sequence: number; size: number }[] = await sizes.where('sequence', '>', after).execute();
    for (const batch of splitIntoBatches(page, READ_LIMITS)) {
      await reserve(batch.reduce((sum, { size }) => sum + size + EVENT_OVERHEAD, 0));
      const sequences = batch.map(({ sequence }) => sequence);
      for (const row of await events.selectAll().where('sequence', 'in', sequences).execute())
        yield row.data.length === EVENT_PART_SIZE ? await addLaterParts(db, row, reserve) : row;
    }
    after = page[ROWS_PER_QUERY - 1]?.sequence;
  }
}

async function addLaterParts(
  db: BuildsDb,
  row: BuildEventRow,
  reserve: (bytes: number) => Promise<void>,
): Promise<BuildEventRow> {
  const parts = selectItems(db.query, getEventPartsPrefix(row)).orderBy('name');
  const sizes = await parts.select(sql<number>`length(data)`.as('size')).execute();
  await reserve(sizes.reduce((sum, { size }) => sum + size, 0));
  return { ...row, data: Buffer.concat([row, ...(await parts.select('data').execute())].map(({ data }) => data)) };
}
