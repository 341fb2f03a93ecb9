import { hash } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { Masker } from '../../lib/crypto/masking.ts';
import { invalidArgument, KilnError } from '../../lib/errors.ts';
import { type PlainError, toPlainError } from '../../lib/threads/call-port.ts';
import {
  BuildEventSchema,
  type OrderedBuildEvent,
  PublishBuildToolEventStreamRequestSchema,
  PublishBuildToolEventStreamResponseSchema,
  PublishLifecycleEventRequestSchema,
  type StreamId,
} from '../../protocol/proto/build-events.ts';
import { encodeMessage } from '../../protocol/wire/codec.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import { isBuildId } from '../build-ids.ts';
import type { BuildsDeps } from '../deps.ts';
import { formatFileLine } from '../requests/journal-chunks.ts';
import type { BuildStreamRow } from '../tables.ts';
import type { FileRef } from '../views.ts';
import type { ReceivedEvent } from './build-changes.ts';
import { type EventPublisher, storeEvents } from './event-store.ts';

/** Bytes whose buffer was moved from the serving thread. */
interface MovedBytes {
  readonly buffer: ArrayBuffer;
  readonly byteOffset: number;
  readonly length: number;
}

/** Consecutive requests of one call to the Build Event Service, as the client encoded them. */
export interface EventBatch {
  /** Whether the requests are of `PublishLifecycleEvent`, and not of `PublishBuildToolEventStream`. */
  readonly isLifecycle?: boolean;
  readonly requests: readonly (Uint8Array | MovedBytes)[];
  /** The stream that the call's earlier requests named. */
  readonly stream?: BuildStreamRow;
  readonly publisher: EventPublisher;
  /** The secrets of the CI run that sent the events, which are masked. */
  readonly secrets?: readonly string[];
}

export interface IngestedBatch {
  readonly stream: BuildStreamRow;
  /** An encoded `PublishBuildToolEventStreamResponse` for each event that is stored. */
  readonly acknowledgements: Uint8Array[];
  /** The CAS files that the events mention, as lines for `RequestRecorder.recordFileNames`. */
  readonly fileLines: string;
  /** Whether the stream's last event was among the stored ones. */
  readonly isFinished: boolean;
  /** Why a request was refused. Those before it are stored, and those after it are not. */
  readonly refusal?: PlainError;
}

const LIFECYCLE_EVENTS = ['buildEnqueued', 'invocationAttemptStarted', 'invocationAttemptFinished', 'buildFinished'];

/** Decodes, validates, redacts and durably stores a batch. Throws if its first request is refused. */
export async function ingestEvents(
  deps: Pick<BuildsDeps, 'db' | 'limits'>,
  batch: EventBatch,
  now: number,
): Promise<IngestedBatch> {
  const { publisher, secrets } = batch;
  const events: ReceivedEvent[] = [];
  const acknowledgements: Uint8Array[] = [];
  let { stream } = batch;
  let refusal: KilnError | undefined;
  try {
    for (const request of batch.requests) {
      const { streamId, sequenceNumber, event } = decodeRequest(request, batch);
      const sequence = parseSequenceNumber(sequenceNumber);
      stream ??= parseStreamId(streamId);
      assertSameStream(stream, streamId);
      events.push({ sequence, envelope: event ?? create(BuildEventSchema) });
      acknowledgements.push(encodeMessage(PublishBuildToolEventStreamResponseSchema, { streamId, sequenceNumber }));
    }
  } catch (error) {
    refusal = KilnError.from(error);
  }
  if (!stream || events.length === 0) throw refusal;
  const files = await storeEvents(deps, { stream, events, publisher, masker: secrets && new Masker(secrets), now });
  return {
    stream,
    acknowledgements,
    fileLines: files.map(toFileLine).join(''),
    isFinished: events.some(({ envelope }) => envelope.event.case === 'componentStreamFinished'),
    refusal: refusal && toPlainError(refusal),
  };
}

function decodeRequest(request: Uint8Array | MovedBytes, { isLifecycle }: EventBatch): OrderedBuildEvent {
  const bytes = Buffer.from(request.buffer, request.byteOffset, request.length);
  if (isLifecycle) {
    const { buildEvent } = decodeMessage(PublishLifecycleEventRequestSchema, bytes, 'request');
    if (buildEvent && LIFECYCLE_EVENTS.includes(buildEvent.event?.event.case ?? '')) return buildEvent;
    throw invalidArgument('build_event.event', 'expected the start or the end of a build or of an invocation attempt');
  }
  const { orderedBuildEvent } = decodeMessage(PublishBuildToolEventStreamRequestSchema, bytes, 'request');
  if (!orderedBuildEvent) throw invalidArgument('ordered_build_event', 'an event is required');
  return orderedBuildEvent;
}

function parseSequenceNumber(sequenceNumber: bigint): number {
  const sequence = Number(sequenceNumber);
  if (sequence >= 0 && Number.isSafeInteger(sequence)) return sequence;
  throw invalidArgument('sequence_number', `${sequenceNumber} is out of range`);
}

/**
 * Validates a stream id. What Kiln calls a build is one invocation, whereas `build_id` names a group of invocations. A
 * stream with no invocation id is stored under its `build_id`, as a build that the list of builds normally omits.
 */
function parseStreamId(id: StreamId | undefined): BuildStreamRow {
  const { buildId = '', invocationId = '', component = 0 } = id ?? {};
  const build = invocationId || buildId;
  const isValid = isBuildId(build) && (buildId === '' || isBuildId(buildId));
  if (!isValid) {
    throw invalidArgument('stream_id', 'a build_id or an invocation_id of 1 to 128 printable characters is required');
  }
  const key = hash('sha256', JSON.stringify([buildId, component, invocationId]), 'base64url').slice(0, 12);
  return { id: key, build, build_id: buildId, component, invocation_id: invocationId };
}

function assertSameStream(stream: BuildStreamRow, id: StreamId | undefined): void {
  if (id?.buildId === stream.build_id && id.invocationId === stream.invocation_id && id.component === stream.component)
    return;
  throw invalidArgument('stream_id', 'the id changed within one call; send each stream in a call of its own');
}

/** A digest has the form `[FUNCTION/]HASH/SIZE`. */
function toFileLine({ name, blob }: FileRef): string {
  return formatFileLine(blob?.digest.split('/').at(-2) ?? '', name);
}
