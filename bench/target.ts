import {
  type DescMessage,
  type DescMethod,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
} from '@bufbuild/protobuf';
import { BuildStatus_Result, PublishBuildEvent } from '../dist/protocol/proto/build-events.js';
import { BazelHeaders, type BazelHeadersOptions } from './bazel-headers.ts';
import { frameRequest, splitMessages } from './messages.ts';
import { type ProcessUsage, readUsage } from './process-usage.ts';
import { type DataListener, WireClient, type WireClientOptions, type WireResponse } from './wire-client.ts';

const CONNECTIONS = 4;

export interface TargetOptions extends WireClientOptions, BazelHeadersOptions {
  readonly name: string;
  /** The server's process, for its CPU time and memory. */
  readonly pid?: number;
  /** A pattern that matches the names of the loads to run against this server. */
  readonly only?: string;
  /** The addresses of a fleet's replicas, to connect to in place of `address`. */
  readonly replicas?: readonly string[];
}

interface CallOptions {
  readonly onData?: DataListener;
  /** An encoded `RequestMetadata`, to send in place of a generated one. */
  readonly metadata?: Buffer;
}

/** A server under load. Calls go to it round-robin over four connections for each replica, as one Bazel build. */
export class Target {
  readonly name: string;
  readonly address: string;
  readonly options: TargetOptions;
  readonly headers: BazelHeaders;
  readonly #clients: WireClient[];
  #calls = 0;

  constructor(options: TargetOptions) {
    this.name = options.name;
    this.address = options.address;
    this.options = options;
    this.headers = new BazelHeaders(options);
    const length = CONNECTIONS * (options.replicas?.length ?? 1);
    this.#clients = Array.from({ length }, (_, index) => new WireClient(this.getReplica(index).address, options));
  }

  /** Returns the options for the client with this number. Consecutive clients connect to different replicas. */
  getReplica(client: number): TargetOptions {
    const { replicas = [this.address] } = this.options;
    return { ...this.options, address: replicas[client % replicas.length] as string };
  }

  /** Sends encoded messages, and resolves to the response whatever its status. */
  call(method: DescMethod, parts: readonly Buffer[], { onData, metadata }: CallOptions = {}): Promise<WireResponse> {
    return (this.#clients[this.#calls++ % this.#clients.length] as WireClient).call(
      this.headers.next(method, metadata),
      parts,
      onData,
    );
  }

  /** Makes a call that must succeed, and resolves to the body of its response. */
  async send(method: DescMethod, parts: readonly Buffer[], options?: CallOptions): Promise<Buffer> {
    const { status, statusMessage, body } = await this.call(method, parts, options);
    if (status !== 0) throw new Error(`${this.name} failed ${method.name} with status ${status}: ${statusMessage}`);
    return body;
  }

  /** Encodes a request with the generated codec, and resolves to the last message of the response, decoded. */
  async request<Input extends DescMessage, Output extends DescMessage>(
    method: Omit<DescMethod, 'input' | 'output'> & { input: Input; output: Output },
    request: MessageInitShape<Input>,
    options?: CallOptions,
  ): Promise<MessageShape<Output>> {
    const message = splitMessages(await this.send(method, [frameRequest(method, request)], options)).at(-1);
    checkAnswer(message, `${this.name} sent no message for ${method.name}`);
    return fromBinary(method.output, message);
  }

  /** Reports that a build has ended, which makes Kiln compact its request log. */
  async endBuild(invocationId: string): Promise<void> {
    const value = { invocationStatus: { result: BuildStatus_Result.COMMAND_SUCCEEDED } };
    const event = { event: { case: 'invocationAttemptFinished', value } } as const;
    const buildEvent = { streamId: { invocationId }, sequenceNumber: 1n, event };
    await this.request(PublishBuildEvent.method.publishLifecycleEvent, { buildEvent });
  }

  usage(): ProcessUsage {
    return readUsage(this.options.pid);
  }

  cancelCalls(): void {
    for (const client of this.#clients) client.cancelCalls();
  }

  close(): void {
    for (const client of this.#clients) client.close();
  }
}

/** Ends a benchmark whose server has given a wrong answer, because its figures would mean nothing. */
export function checkAnswer(isRight: unknown, what: string): asserts isRight {
  if (!isRight) throw new Error(`a wrong answer: ${what}`);
}

export function isOk({ status }: { status?: { code: number } }): boolean {
  return !status?.code;
}
