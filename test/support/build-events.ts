import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { anyPack } from '@bufbuild/protobuf/wkt';
import * as grpc from '@grpc/grpc-js';
import { BuildEventSchema } from '../../src/protocol/proto/bazel-events.ts';
import { PublishBuildEvent } from '../../src/protocol/proto/build-events.ts';
import { collect } from './blobs.ts';
import { thisTest } from './scope.ts';

const { input, output, parent, name } = PublishBuildEvent.method.publishBuildToolEventStream;

function toEventId(id) {
  const [[kind, value] = []] = Object.entries(id);
  return { id: { case: kind, value } };
}

/** One of Bazel's events, in its envelope. `id` and each of `children` has one key, the kind of id. */
export function bazelEvent(kind, value, id = {}, children = []) {
  const event = create(BuildEventSchema, {
    id: toEventId(id),
    children: children.map(toEventId),
    payload: { case: kind, value },
  });
  return { event: { case: 'bazelEvent', value: anyPack(BuildEventSchema, event) } };
}

export const started = (command = 'build') => bazelEvent('started', { command, buildToolVersion: '9.0.0' });
export const printed = (stderr) => bazelEvent('progress', { stderr });
export const finished = (code = 0) => bazelEvent('finished', { exitCode: { code } });
export const onBranch = (value) => bazelEvent('buildMetadata', { metadata: [{ key: 'BRANCH_NAME', value }] });
export const END = { event: { case: 'componentStreamFinished', value: {} } };
export const MALFORMED = {
  event: { case: 'bazelEvent', value: { ...started().event.value, value: Uint8Array.of(0x1a, 0x7f, 1) } },
};

/** A file of an event that is in the CAS. */
export function fileIn({ digest }, name) {
  return { name, file: { case: 'uri', value: `bytestream://localhost/blobs/${digest.hash}/${digest.size}` } };
}

/** The stream of one build's events. */
export class EventStream {
  #call;
  #acks;
  #streamId;

  constructor({ grpcUrl }, invocationId, { buildId = 'group', key, scope = thisTest } = {}) {
    const client = new grpc.Client(new URL(grpcUrl).host, grpc.credentials.createInsecure());
    const metadata = new grpc.Metadata();
    if (key) metadata.set('authorization', `Bearer ${key}`);
    const encode = (request) => Buffer.from(toBinary(input, create(input, request)));
    const decode = (bytes) => Number(fromBinary(output, bytes).sequenceNumber);
    this.#call = client.makeBidiStreamRequest(`/${parent.typeName}/${name}`, encode, decode, metadata);
    this.#acks = this.#call.on('error', () => {})[Symbol.asyncIterator]();
    this.#streamId = { buildId, invocationId, component: 3 };
    this.next = 1;
    scope.defer(() => {
      this.vanish();
      client.close();
    });
  }

  /** Resolves to the numbers that were acknowledged. */
  async send(events) {
    for (const event of events)
      this.#call.write({ orderedBuildEvent: { streamId: this.#streamId, sequenceNumber: BigInt(this.next++), event } });
    const acks = [];
    while (acks.length < events.length) acks.push((await this.#acks.next()).value);
    return acks;
  }

  async end(...last) {
    await this.send([...last, END]);
    this.#call.end();
    await collect(this.#acks);
  }

  vanish() {
    this.#call.cancel();
  }
}

export function publish(server, id, events, options) {
  return new EventStream(server, id, options).end(...events);
}
