import { isDeepStrictEqual } from 'node:util';
import { clone } from '@bufbuild/protobuf';
import type { Kysely } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { type BuildEvent, BuildEventSchema } from '../../protocol/proto/build-events.ts';
import { type BuildRow, type BuildStreamRow, type BuildTables, type ItemRow, SQL_BATCH_LIMITS } from '../tables.ts';
import { ConsoleRedactor, type ReleasedOutput } from './console-redactor.ts';
import { LARGE_EVENT_SIZE } from './event-parts.ts';
import { BuildEventReducer } from './event-reducer.ts';
import { type RedactedEvent, redactEvent } from './redact-event.ts';

/** An event that has been decoded, but not redacted. */
export interface ReceivedEvent {
  /** The event's sequence number in its stream. */
  readonly sequence: number;
  readonly envelope: BuildEvent;
}

export interface ReceivedEvents {
  readonly stream: BuildStreamRow;
  readonly events: readonly ReceivedEvent[];
  /** When the events arrived, by the server's clock. */
  readonly now: number;
  /** Hides the secrets of the CI run that sent the events. */
  readonly masker: Masker | undefined;
}

/** The events of a batch that are not stored yet, after redaction. This depends only on their stream, not on its build. */
export interface RedactedBatch {
  /** The events, in order. */
  readonly events: readonly RedactedEvent[];
  /** Holds the console output that may be the start of a secret, which is saved with the events. */
  readonly consoleRedactor: ConsoleRedactor;
  /** For an event that ends its stream, the console output that was held back until then. */
  readonly released: ReadonlyMap<RedactedEvent, ReleasedOutput>;
}

/** What a batch of events adds to its build. */
export interface BuildChanges extends RedactedBatch {
  readonly reducer: BuildEventReducer;
  readonly columns: Partial<BuildRow>;
  readonly items: readonly ItemRow[];
}

/**
 * Redacts the events that are not stored yet. This is the slow part of storing events, and it writes nothing. `earlier`
 * is the result of an attempt that was not committed, which is returned again if the stream has not changed since.
 * With `isLocked`, a large event is refused instead of being redacted again, because other builds would wait for it.
 */
export async function redactNewEvents(
  query: Kysely<BuildTables>,
  received: ReceivedEvents,
  { earlier, isLocked = false }: { earlier?: RedactedBatch; isLocked?: boolean },
): Promise<RedactedBatch> {
  const { stream, masker } = received;
  const consoleRedactor = await ConsoleRedactor.load(query, { build: stream.build, stream: stream.id }, masker);
  const newEvents = await listNewEvents(query, received);
  const sequences = listSequences(newEvents);
  const hasSameEvents = earlier && isDeepStrictEqual(listSequences(earlier.events), sequences);
  if (hasSameEvents && earlier.consoleRedactor.hasSameStart(consoleRedactor)) return earlier;
  const large = earlier?.events.find(({ encoded }) => encoded.length > LARGE_EVENT_SIZE);
  if (isLocked && large && sequences.includes(large.sequence))
    throw new KilnError(Code.UNAVAILABLE, 'another call is sending events of the same stream; try again');

  const events: RedactedEvent[] = [];
  const released = new Map<RedactedEvent, ReleasedOutput>();
  for (const { sequence, envelope } of newEvents) {
    // Redaction changes its envelope, and a second run needs the original.
    const event = redactEvent(sequence, clone(BuildEventSchema, envelope), {
      masker,
      redactOutput: (channel, output) => consoleRedactor.redact(sequence, channel, output),
    });
    events.push(event);
    if (envelope.event.case === 'componentStreamFinished') released.set(event, consoleRedactor.release('ended'));
    await yieldIfDue();
  }
  return { events, consoleRedactor, released };
}

/** Reduces redacted events to changes to `build`. It writes nothing, and runs again if the build changes meanwhile. */
export async function computeBuildChanges(
  build: BuildRow,
  batch: RedactedBatch,
  { now, logSize }: { now: number; logSize: number },
): Promise<BuildChanges> {
  const reducer = new BuildEventReducer(build, now);
  for (const event of batch.events) {
    reducer.add(event);
    const output = batch.released.get(event);
    if (output) reducer.addReleasedOutput(output);
    await yieldIfDue();
  }
  return { ...batch, reducer, ...reducer.finish(logSize) };
}

function listSequences(events: readonly ReceivedEvent[]): number[] {
  return events.map(({ sequence }) => sequence);
}

async function listNewEvents(query: Kysely<BuildTables>, { stream, events }: ReceivedEvents): Promise<ReceivedEvent[]> {
  const fresh = new Set(listSequences(events));
  for (const sequences of splitIntoBatches([...fresh], SQL_BATCH_LIMITS)) {
    const stored = await query
      .selectFrom('kiln_build_events')
      .select('sequence')
      .where('build', '=', stream.build)
      .where('stream', '=', stream.id)
      .where('sequence', 'in', sequences)
      .execute();
    for (const { sequence } of stored) fresh.delete(sequence);
  }
  // Deleting from the set also filters out the second copy of an event that the batch holds twice.
  return events.filter(({ sequence }) => fresh.delete(sequence));
}
