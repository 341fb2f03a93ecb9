import { create } from '@bufbuild/protobuf';
import { inBursts } from '../../lib/async/bursts.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { DAY, MiB } from '../../lib/units.ts';
import {
  BuildEventSchema,
  type OrderedBuildEvent,
  PublishBuildEvent,
  type PublishBuildToolEventStreamRequest,
  type StreamId,
} from '../../protocol/proto/build-events.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';
import type { Builds } from '../builds.ts';
import { type StreamRow, storable } from '../tables.ts';
import { cleanApart } from './clean-apart.ts';
import { type CleanEvent, cleanEvent } from './clean-event.ts';
import { noteEnded, noteHeard, type Publisher, parseStream, storeEvents } from './event-store.ts';

interface Received {
  readonly id: StreamId | undefined;
  readonly stream: StreamRow;
  readonly event: CleanEvent;
}

const LIFECYCLE = ['buildEnqueued', 'invocationAttemptStarted', 'invocationAttemptFinished', 'buildFinished'];
const BURST = { maxCount: 200, maxBytes: MiB, sizeOf: ({ event }: Received) => event.encoded.length };
const LARGEST_CLEANED_HERE = 2 * MiB;
/** A build says nothing while one long action runs. A client that is gone is found sooner, by gRPC's pings. */
const MAX_SILENCE = DAY;

export function publishService({ archive, recorder, openStreams }: Builds): Service {
  const { limits, stopping } = archive;
  const service = defineService(PublishBuildEvent, {
    async publishLifecycleEvent({ buildEvent }, call) {
      if (!LIFECYCLE.includes(buildEvent?.event?.event.case ?? '')) {
        throw invalidArgument(
          'build_event.event',
          'expected the start or the end of a build or of an invocation attempt',
        );
      }
      const { stream, event } = await receive(buildEvent, call.visit.bytesIn, call, limits.logSize);
      await storeEvents(archive, stream, [event], publisherOf(call));
      return {};
    },

    async *publishBuildToolEventStream(requests, call) {
      let build: string | undefined;
      let isFinished = false;
      try {
        for await (const burst of inBursts(receiveAll(requests, call, limits.logSize), BURST, stopping)) {
          const { id: streamId, stream } = burst[0] as Received;
          const events = burst.map(({ event }) => event);
          recorder.name(stream.build, await storeEvents(archive, stream, events, publisherOf(call)));
          build = stream.build;
          openStreams.set(call, build);
          isFinished ||= events.some(({ envelope }) => envelope.event.case === 'componentStreamFinished');
          for (const { sequence } of events) yield { streamId, sequenceNumber: BigInt(sequence) };
        }
        // The client sends what was not acknowledged again, to whichever server is there.
        if (stopping.aborted && !isFinished) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping');
      } finally {
        openStreams.delete(call);
        // If this fails, the build shows as disconnected a little later.
        if (build) await (isFinished ? noteEnded(archive, build) : noteHeard(archive, [build], 0)).catch(() => {});
      }
    },
  });
  return {
    ...service,
    limits: { maxMessageSize: limits.buildEventSize, sizeLimit: 'build-event-size', stallTimeoutMs: MAX_SILENCE },
  };
}

async function* receiveAll(
  requests: AsyncIterable<PublishBuildToolEventStreamRequest>,
  call: Call,
  logSize: number,
): AsyncGenerator<Received> {
  const { visit } = call;
  let first: StreamRow | undefined;
  let bytesBefore = 0;
  for await (const { orderedBuildEvent } of requests) {
    const received = await receive(orderedBuildEvent, visit.bytesIn - bytesBefore, call, logSize);
    bytesBefore = visit.bytesIn;
    first ??= received.stream;
    if (received.stream.id !== first.id) throw invalidArgument('stream_id', 'it changed within one call');
    yield received;
  }
}

async function receive(
  ordered: OrderedBuildEvent | undefined,
  size: number,
  call: Call,
  logSize: number,
): Promise<Received> {
  if (!ordered) throw invalidArgument('ordered_build_event', 'an event is required');
  const sequence = Number(ordered.sequenceNumber);
  if (sequence < 0 || !Number.isSafeInteger(sequence))
    throw invalidArgument('sequence_number', `${ordered.sequenceNumber} is out of range`);
  const stream = parseStream(ordered.streamId);
  const [envelope, { masker }] = [ordered.event ?? create(BuildEventSchema), call.visit.identity];
  const event =
    size > LARGEST_CLEANED_HERE
      ? await cleanApart({ sequence, envelope, secrets: masker?.secrets, logSize }, call.signal)
      : cleanEvent(sequence, envelope, masker);
  return { id: ordered.streamId, stream, event };
}

function publisherOf({ visit }: Call): Publisher {
  return { identity: storable(visit.identity.name), caller: visit.caller };
}
