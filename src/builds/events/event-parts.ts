import { sliceBytes } from '../../lib/bytes.ts';
import { MiB } from '../../lib/units.ts';
import { createItem, type ItemKeyPrefix, toSortableName } from '../items.ts';
import type { BuildEventRow, ItemRow } from '../tables.ts';

/*
 * A large event is stored in parts, so that no transaction has to write or delete all of it. Its row in
 * kiln_build_events has the first part, and the others are items. This size is part of the stored format: only a row of
 * exactly this size can have further parts.
 */
export const EVENT_PART_SIZE = MiB;

/** Decoding and redacting an event cannot be interrupted, so one that is larger than this gets a thread of its own. */
export const LARGE_EVENT_SIZE = 2 * MiB;

export function getEventPartsPrefix({ build, stream, sequence }: Omit<BuildEventRow, 'data'>): ItemKeyPrefix {
  return { build, kind: 'event-part', owner: `${stream} ${sequence}` };
}

export function splitEvent(event: BuildEventRow): { row: BuildEventRow; parts: ItemRow[] } {
  const rest = [...sliceBytes(event.data.subarray(EVENT_PART_SIZE), EVENT_PART_SIZE)];
  return {
    row: { ...event, data: event.data.subarray(0, EVENT_PART_SIZE) },
    parts: rest.map((part, index) => createItem(getEventPartsPrefix(event), toSortableName(index), part)),
  };
}
