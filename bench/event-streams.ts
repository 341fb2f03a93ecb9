// Generates Bazel's build events, and publishes them.
import { create, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { BuildEventSchema } from '../dist/protocol/proto/bazel-events.js';
import { PublishBuildEvent } from '../dist/protocol/proto/build-events.js';
import { frameRequest, splitMessages } from './messages.ts';
import { checkAnswer, type Target } from './target.ts';

type BazelEvent = MessageInitShape<typeof BuildEventSchema>;

/** Requests that are ready to be sent. */
interface EncodedEvents {
  readonly bytes: Buffer;
  readonly count: number;
}

const METHOD = PublishBuildEvent.method.publishBuildToolEventStream;
const TYPE_URL = `type.googleapis.com/${BuildEventSchema.typeName}`;
const LOG_LINE = "\x1b[35mWARNING: \x1b[0msrc/net/socket.cc:120:7: unused variable 'retries' [-Wunused-variable]\n";

export const STARTED: BazelEvent = {
  payload: { case: 'started', value: { command: 'build', buildToolVersion: '9.0.0' } },
};
export const FINISHED: BazelEvent = { payload: { case: 'finished', value: { exitCode: { code: 0 } } } };

/** Returns one event with this many bytes of compiler output. */
export function printLines(size: number): BazelEvent {
  const stderr = LOG_LINE.repeat(Math.ceil(size / LOG_LINE.length)).slice(0, size);
  return { payload: { case: 'progress', value: { stderr } } };
}

/** Yields the three events that Bazel sends for each target that it builds. */
export function* reportTargets(count: number): Generator<BazelEvent> {
  for (let number = 0; number < count; number++) {
    const label = `//src/package${number % 1000}:library${number}`;
    const set = { id: String(number) };
    const uri = `bytestream://localhost/blobs/${number.toString(16).padStart(64, '0')}/1000`;
    const files = [{ name: `liblibrary${number}.a`, file: { case: 'uri', value: uri } as const }];
    yield {
      id: { id: { case: 'targetConfigured', value: { label } } },
      payload: { case: 'configured', value: { targetKind: 'cc_library rule' } },
    };
    yield { id: { id: { case: 'namedSet', value: set } }, payload: { case: 'namedSetOfFiles', value: { files } } };
    yield {
      id: { id: { case: 'targetCompleted', value: { label } } },
      payload: { case: 'completed', value: { success: true, outputGroup: [{ name: 'default', fileSets: [set] }] } },
    };
  }
}

/** One stream of events, which may be sent in several calls. */
export class EventPublisher {
  readonly id: string;
  readonly #buildId: string;
  #nextSequence = 1n;

  /** A second try of a build has the same `id`, and another `buildId`. */
  constructor(id: string, buildId = id) {
    this.id = id;
    this.#buildId = buildId;
  }

  encode(events: readonly BazelEvent[]): EncodedEvents {
    const streamId = { buildId: this.#buildId, invocationId: this.id };
    const requests = events.map((bazelEvent) => {
      const value = { typeUrl: TYPE_URL, value: toBinary(BuildEventSchema, create(BuildEventSchema, bazelEvent)) };
      const event = { event: { case: 'bazelEvent', value } as const };
      return frameRequest(METHOD, { orderedBuildEvent: { streamId, sequenceNumber: this.#nextSequence++, event } });
    });
    return { bytes: Buffer.concat(requests), count: requests.length };
  }

  /** Sends the events in one call, as fast as the server takes them, and resolves when all are acknowledged. */
  async send(target: Target, { bytes, count }: EncodedEvents): Promise<void> {
    const acknowledged = splitMessages(await target.send(METHOD, [bytes])).length;
    checkAnswer(acknowledged === count, `${acknowledged} of the ${count} events of ${this.id} were acknowledged`);
  }
}
