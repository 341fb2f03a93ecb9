import { clone } from '@bufbuild/protobuf';
import type { Kysely } from 'kysely';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import type { Masker } from '../../lib/crypto/masking.ts';
import { type BuildEvent, BuildEventSchema } from '../../protocol/proto/build-events.ts';
import type { BuildLimits } from '../deps.ts';
import { type BuildRow, type BuildStreamRow, type BuildTables, type ItemRow, SQL_BATCH_LIMITS } from '../tables.ts';
import { ConsoleRedactor } from './console-redactor.ts';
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

/** What a batch of events adds to its build. */
export interface BuildChanges {
  /** The events that are not stored yet, in order. */
  readonly events: readonly RedactedEvent[];
  readonly reducer: BuildEventReducer;
  /** Holds the console output that may be the start of a secret, which is saved with the events. */
  readonly consoleRedactor: ConsoleRedactor;
  readonly columns: Partial<BuildRow>;
  readonly items: readonly ItemRow[];
}

/**
 * Redacts the events that are not stored yet, and reduces them to changes to `build`. This is the slow part of storing
 * events, so it normally runs with no lock held, and writes nothing. The changes are committed only if no other event
 * of the build has been stored meanwhile, and otherwise this runs again. So state that passes from one batch to the next
 * may be read from `build` or with `query`, and returned among the changes.
 */
export async function computeBuildChanges(
  query: Kysely<BuildTables>,
  build: BuildRow,
  received: ReceivedEvents,
  limits: BuildLimits,
): Promise<BuildChanges> {
  const reducer = new BuildEventReducer(build, received.now);
  const events: RedactedEvent[] = [];
  const { stream, masker } = received;
  const consoleRedactor = await ConsoleRedactor.load(query, { build: build.id, stream: stream.id }, masker);
  for (const { sequence, envelope } of await listNewEvents(query, received)) {
    // Redaction changes its envelope, and a second run needs the original.
    const event = redactEvent(sequence, clone(BuildEventSchema, envelope), {
      masker,
      redactOutput: (channel, output) => consoleRedactor.redact(sequence, channel, output),
    });
    events.push(event);
    reducer.add(event);
    if (envelope.event.case === 'componentStreamFinished') reducer.addReleasedOutput(consoleRedactor.release('ended'));
    await yieldIfDue();
  }
  return { events, reducer, consoleRedactor, ...reducer.finish(limits.logSize) };
}

async function listNewEvents(query: Kysely<BuildTables>, { stream, events }: ReceivedEvents): Promise<ReceivedEvent[]> {
  const fresh = new Set(events.map(({ sequence }) => sequence));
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
