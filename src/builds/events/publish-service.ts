import { create } from '@bufbuild/protobuf';
import { batchStream } from '../../lib/async/batch-stream.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { DAY, MiB } from '../../lib/units.ts';
import {
  BuildEventSchema,
  type OrderedBuildEvent,
  PublishBuildEvent,
  type PublishBuildToolEventStreamRequest,
  type StreamId,
} from '../../protocol/proto/build-events.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { Builds } from '../builds.ts';
import { type BuildStreamRow, toStorableText } from '../tables.ts';
import { type EventPublisher, markBuildEnded, parseStreamId, setLastSeen, storeEvents } from './event-store.ts';
import { type RedactedEvent, redactEvent } from './redact-event.ts';
import { redactInThread } from './redact-in-thread.ts';

interface ReceivedEvent {
  /** The stream's id as the client sent it, which each acknowledgement repeats. */
  readonly id: StreamId | undefined;
  /** The same id, parsed. Its `build` is the id of the build that the stream belongs to. */
  readonly stream: BuildStreamRow;
  readonly event: RedactedEvent;
}

const LIFECYCLE_EVENTS = ['buildEnqueued', 'invocationAttemptStarted', 'invocationAttemptFinished', 'buildFinished'];
/** Events that arrive together are stored in one transaction, up to these limits. */
const BATCH_LIMITS = { maxCount: 200, maxBytes: MiB, getSize: ({ event }: ReceivedEvent) => event.encoded.length };
/** A larger event is redacted in a worker thread, so that it does not block the event loop. */
const MAX_INLINE_REDACTION_SIZE = 2 * MiB;
/**
 * The timeout is long because a build sends no events during one long action. gRPC pings detect a dead client sooner.
 */
const STALL_TIMEOUT = DAY;
/** A build whose last-seen time is set to this shows as disconnected immediately. */
const DISCONNECTED = 0;

/**
 * Creates the Build Event Service. An event is acknowledged only after it is redacted and durably stored. `onBuildEnd` is
 * called when a caller has sent a build's last event, and must not reject.
 */
export function createPublishBuildEventService(
  { deps, recorder, openStreams }: Builds,
  onBuildEnd: (build: string, caller: string) => Promise<unknown>,
): RpcService {
  const { limits, stopping } = deps;
  const service = defineService(PublishBuildEvent, {
    async publishLifecycleEvent({ buildEvent }, call) {
      if (!LIFECYCLE_EVENTS.includes(buildEvent?.event?.event.case ?? '')) {
        throw invalidArgument(
          'build_event.event',
          'expected the start or the end of a build or of an invocation attempt',
        );
      }
      // `bytesIn` counts the bytes that the call has received so far.
      const { stream, event } = await receiveEvent(buildEvent, call.context.bytesIn, call, limits.logSize);
      await storeEvents(deps, stream, [event], getPublisher(call));
      return {};
    },

    async *publishBuildToolEventStream(requests, call) {
      let build: string | undefined;
      let isFinished = false;
      try {
        for await (const batch of batchStream(receiveEvents(requests, call, limits.logSize), BATCH_LIMITS, stopping)) {
          const { id: streamId, stream } = batch[0] as ReceivedEvent;
          const events = batch.map(({ event }) => event);
          // `files` are the CAS files that the events mention. The request log shows their names beside their blobs.
          const files = await storeEvents(deps, stream, events, getPublisher(call));
          recorder.recordFileNames(stream.build, files);
          build = stream.build;
          openStreams.set(call, build);
          isFinished ||= events.some(({ envelope }) => envelope.event.case === 'componentStreamFinished');
          for (const { sequence } of events) yield { streamId, sequenceNumber: BigInt(sequence) };
        }
        // On UNAVAILABLE the client reconnects, perhaps to another replica, and resends the unacknowledged events.
        if (stopping.aborted && !isFinished) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping');
      } finally {
        openStreams.delete(call);
        // If this update fails, the build still shows as disconnected once BUILD_IDLE_TIMEOUT has passed.
        if (build) {
          await (isFinished ? markBuildEnded(deps, build) : setLastSeen(deps, [build], DISCONNECTED)).catch(() => {});
          if (isFinished) await onBuildEnd(build, call.context.caller);
        }
      }
    },
  });
  return {
    ...service,
    // `limitName` is the `--limit` that the error for an oversized message tells the user to raise.
    limits: { maxMessageSize: limits.buildEventSize, limitName: 'build-event-size', stallTimeoutMs: STALL_TIMEOUT },
  };
}

async function* receiveEvents(
  requests: AsyncIterable<PublishBuildToolEventStreamRequest>,
  call: ServerCall,
  logSize: number,
): AsyncGenerator<ReceivedEvent> {
  const { context } = call;
  let first: BuildStreamRow | undefined;
  let bytesBefore = 0;
  for await (const { orderedBuildEvent } of requests) {
    const received = await receiveEvent(orderedBuildEvent, context.bytesIn - bytesBefore, call, logSize);
    bytesBefore = context.bytesIn;
    first ??= received.stream;
    if (received.stream.id !== first.id) {
      throw invalidArgument('stream_id', 'the id changed within one call; send each stream in a call of its own');
    }
    yield received;
  }
}

/** Validates and redacts one event. `size` is the size of its request on the wire. */
async function receiveEvent(
  ordered: OrderedBuildEvent | undefined,
  size: number,
  call: ServerCall,
  logSize: number,
): Promise<ReceivedEvent> {
  if (!ordered) throw invalidArgument('ordered_build_event', 'an event is required');
  const sequence = Number(ordered.sequenceNumber);
  if (sequence < 0 || !Number.isSafeInteger(sequence))
    throw invalidArgument('sequence_number', `${ordered.sequenceNumber} is out of range`);
  const stream = parseStreamId(ordered.streamId);
  const envelope = ordered.event ?? create(BuildEventSchema);
  // Only a CI run has a masker, which hides that run's secrets.
  const { masker } = call.context.identity;
  // Only the thread needs `logSize`. It truncates the decoded event to that size, so that copying it back is quick.
  const event =
    size > MAX_INLINE_REDACTION_SIZE
      ? await redactInThread({ sequence, envelope, secrets: masker?.secrets, logSize }, call.signal)
      : redactEvent(sequence, envelope, masker);
  return { id: ordered.streamId, stream, event };
}

function getPublisher({ context }: ServerCall): EventPublisher {
  return { identity: toStorableText(context.identity.name), caller: context.caller };
}
