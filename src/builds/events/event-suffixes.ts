/*
 * Redaction moves an event's last few bytes of console output to the next event, if they may begin a secret. When no next
 * event comes, they are stored as a suffix of the event that they came in, and are added to it when it is read.
 */

import { fromBinary, toBinary } from '@bufbuild/protobuf';
import type { Kysely } from 'kysely';
import { asBuffer } from '../../lib/bytes.ts';
import * as bazel from '../../protocol/proto/bazel-events.ts';
import { BuildEventSchema } from '../../protocol/proto/build-events.ts';
import { createItem, selectItems, toSortableName } from '../items.ts';
import type { BuildEventRow, BuildStreamRow, BuildTables, ItemRow } from '../tables.ts';

export type ConsoleChannel = 'stdout' | 'stderr';
type EventSuffix = Pick<ItemRow, 'name' | 'data'>;

/** A stream has a suffix for its end, for each step of a CI run, and for each time that it was broken for a minute. */
const MAX_SUFFIXES = 2000;

/** `offset` is the length of the suffixes that the event has already in that channel. */
export function createEventSuffix(
  key: Omit<BuildEventRow, 'data'> & { channel: ConsoleChannel; offset: number },
  output: Uint8Array,
): ItemRow {
  const name = `${toSortableName(key.sequence)} ${toSortableName(key.offset)} ${key.channel}`;
  return createItem({ build: key.build, kind: 'event-suffix', owner: key.stream }, name, output);
}

export function listEventSuffixes(query: Kysely<BuildTables>, { build, id }: BuildStreamRow): Promise<EventSuffix[]> {
  const items = selectItems(query, { build, kind: 'event-suffix', owner: id });
  return items.select(['name', 'data']).orderBy('name').limit(MAX_SUFFIXES).execute();
}

/** Returns an encoded event with those of its stream's `suffixes` that belong to it. */
export function addEventSuffixes(sequence: number, encoded: Uint8Array, suffixes: readonly EventSuffix[]): Uint8Array {
  const prefix = toSortableName(sequence);
  const own = suffixes.filter(({ name }) => name.startsWith(prefix));
  if (own.length === 0) return encoded;
  const envelope = fromBinary(BuildEventSchema, encoded);
  const { event } = envelope;
  if (event.case === 'consoleOutput') {
    const { output } = event.value;
    const whole = Buffer.concat([Buffer.from(output.value ?? ''), ...own.map(({ data }) => data)]);
    output.value = output.case === 'textOutput' ? whole.toString() : whole;
  } else if (event.case === 'bazelEvent') {
    const decoded = fromBinary(bazel.BuildEventSchema, event.value.value);
    if (decoded.payload.case !== 'progress') return encoded;
    for (const { name, data } of own)
      decoded.payload.value[name.endsWith('stdout') ? 'stdout' : 'stderr'] += asBuffer(data).toString();
    event.value.value = toBinary(bazel.BuildEventSchema, decoded);
  }
  return toBinary(BuildEventSchema, envelope);
}
