import { fromBinary } from '@bufbuild/protobuf';
import { BuildStatus_Result, PublishBuildEvent } from '../dist/protocol/proto/build-events.js';
import { BazelHeaders } from './bazel-headers.js';
import { frameRequest, splitMessages } from './messages.js';
import { readUsage } from './process-usage.js';
import { WireClient } from './wire-client.js';

const CONNECTIONS = 4;

/** A server under load. Calls go to it in turn over four connections, with the headers of one Bazel build. */
export class Target {
  #clients;
  #calls = 0;

  /** `options` has a `name`, an `address`, perhaps a `pid`, and the options of `WireClient` and `BazelHeaders`. */
  constructor(options) {
    this.name = options.name;
    this.address = options.address;
    this.options = options;
    this.headers = new BazelHeaders(options);
    this.#clients = Array.from({ length: CONNECTIONS }, () => new WireClient(options.address, options));
  }

  /** Makes a call of encoded messages, and resolves to its response whatever the status: see `WireClient.call`. */
  call(method, parts, { onData, metadata } = {}) {
    return this.#clients[this.#calls++ % CONNECTIONS].call(this.headers.next(method, metadata), parts, onData);
  }

  /** Makes a call that must succeed, and resolves to the body of its response. */
  async send(method, parts, options) {
    const { status, statusMessage, body } = await this.call(method, parts, options);
    if (status !== 0) throw new Error(`${this.name} failed ${method.name} with status ${status}: ${statusMessage}`);
    return body;
  }

  /** Encodes a request with the generated codec, and resolves to the last message of the response, decoded. */
  async request(method, request, options) {
    const body = await this.send(method, [frameRequest(method, request)], options);
    return fromBinary(method.output, splitMessages(body).at(-1));
  }

  /** Reports that a build has ended, which makes Kiln compact its request log. */
  async endBuild(invocationId) {
    const value = { invocationStatus: { result: BuildStatus_Result.COMMAND_SUCCEEDED } };
    const event = { event: { case: 'invocationAttemptFinished', value } };
    const buildEvent = { streamId: { invocationId }, sequenceNumber: 1n, event };
    await this.request(PublishBuildEvent.method.publishLifecycleEvent, { buildEvent });
  }

  usage() {
    return readUsage(this.options.pid);
  }

  close() {
    for (const client of this.#clients) client.close();
  }
}

export function check(isRight, what) {
  if (!isRight) throw new Error(`a wrong answer: ${what}`);
}

export function isOk({ status }) {
  return !status?.code;
}
