import { batchStream } from '../../lib/async/batch-stream.ts';
import { Code, createStoppingError, KilnError } from '../../lib/errors.ts';
import { fromPlainError } from '../../lib/threads/call-port.ts';
import { DAY, MiB } from '../../lib/units.ts';
import { PublishBuildEvent } from '../../protocol/proto/build-events.ts';
import type { Codec } from '../../protocol/wire/codec.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService, withCodec, withStreamCodec } from '../../transport/grpc/service.ts';
import type { Builds } from '../builds.ts';
import { type BuildStreamRow, toStorableText } from '../tables.ts';
import { CLIENT_LEFT, SERVER_LEFT } from './disconnection.ts';
import type { EventBatch } from './ingest.ts';
import { markBuildEnded, setLastSeen } from './stream-state.ts';

/** The builds thread decodes the requests and encodes the replies. */
const RAW_CODEC: Codec<Uint8Array, Uint8Array> = { decode: (bytes) => bytes, encode: (reply) => [reply] };
const EMPTY_REPLY = new Uint8Array(0);
/** Events that arrive together are stored together, up to these limits. */
const BATCH_LIMITS = { maxCount: 200, maxBytes: MiB, getSize: ({ length }: Uint8Array) => length };
/**
 * The timeout is long because a build sends no events during one long action. gRPC pings detect a dead client sooner.
 */
const STALL_TIMEOUT = DAY;
/** Storing events fails with these codes through no fault of the client. */
const SERVER_FAULTS = [Code.INTERNAL, Code.UNAVAILABLE, Code.RESOURCE_EXHAUSTED];

/**
 * Creates the Build Event Service. An event is acknowledged only after it is redacted and durably stored. `onBuildEnd` is
 * called when a caller has sent a build's last event, and must not reject.
 */
export function createPublishBuildEventService(
  { deps, thread, recorder, openStreams }: Builds,
  onBuildEnd: (build: string, caller: string) => Promise<unknown>,
): RpcService {
  const { limits, stopping } = deps;
  const service = defineService(PublishBuildEvent, {
    publishLifecycleEvent: withCodec(RAW_CODEC, async (request, call) => {
      using _admission = call.context.deferRelease();
      await thread.ingestEvents({ isLifecycle: true, requests: [request], ...describeSender(call) }, call.signal);
      return EMPTY_REPLY;
    }),

    publishBuildToolEventStream: withStreamCodec(RAW_CODEC, async function* (incoming, call) {
      // Events that have arrived are stored even if the client goes, so they count towards its limits until then.
      using _admission = call.context.deferRelease();
      let stream: BuildStreamRow | undefined;
      let isFinished = false;
      let hasServerFailed = false;
      try {
        for await (const requests of batchStream(incoming, BATCH_LIMITS, stopping)) {
          const stored = await thread
            .ingestEvents({ requests, stream, ...describeSender(call) }, call.signal)
            .catch((error) => {
              hasServerFailed = !call.signal.aborted && SERVER_FAULTS.includes(KilnError.from(error).code);
              throw error;
            });
          stream = stored.stream;
          recorder.recordFileNames(stream.build, stored.fileLines, call.context.identity.scope);
          openStreams.set(call, stream.build);
          isFinished ||= stored.isFinished;
          yield* stored.acknowledgements;
          if (stored.refusal) throw fromPlainError(stored.refusal);
        }
        // On UNAVAILABLE the client reconnects, perhaps to another replica, and resends the unacknowledged events.
        if (stopping.aborted && !isFinished) throw createStoppingError();
      } finally {
        openStreams.delete(call);
        // If this update fails, the build still shows as disconnected once BUILD_IDLE_TIMEOUT has passed.
        if (stream) {
          const { build } = stream;
          const lastSeen = stopping.aborted || hasServerFailed ? SERVER_LEFT : CLIENT_LEFT;
          await (isFinished ? markBuildEnded(deps, build) : setLastSeen(deps, [build], lastSeen)).catch(() => {});
          const { caller, identity } = call.context;
          // A reader may have the name of a caller that runs actions, and must not be able to have those cancelled.
          if (isFinished && identity.role !== 'read') await onBuildEnd(build, caller);
        }
      }
    }),
  });
  return {
    ...service,
    // `limitName` is the `--limit` that the error for an oversized message tells the user to raise.
    limits: { maxMessageSize: limits.buildEventSize, limitName: 'build-event-size', stallTimeoutMs: STALL_TIMEOUT },
  };
}

function describeSender({ context: { identity, caller } }: ServerCall): Pick<EventBatch, 'publisher' | 'secrets'> {
  const { name, role, scope, masker } = identity;
  return {
    publisher: { identity: toStorableText(name), caller, scope, isFork: role === 'scoped-fork' },
    // Only a CI run has a masker, which hides that run's secrets.
    secrets: masker?.secrets,
  };
}
