// Request headers with the fields, and in the order, that Bazel 9 sends.
import { randomBytes, randomUUID } from 'node:crypto';
import { create, type DescMethod, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { RequestMetadataSchema } from '../dist/protocol/proto/reapi.js';
import { type RequestHeader, repeatedField, uniqueField } from './hpack.ts';

const POST = repeatedField(':method', 'POST');
const CONTENT_TYPE = repeatedField('content-type', 'application/grpc');
const TRAILERS = repeatedField('te', 'trailers');
const USER_AGENT = repeatedField('user-agent', 'grpc-java-netty/1.78.0');
const ACCEPT_ENCODING = repeatedField('grpc-accept-encoding', 'gzip');
const METADATA = 'build.bazel.remote.execution.v2.requestmetadata-bin';

/** Each action's id is 64 characters from a different place in this text. */
const RANDOM_HEX = Buffer.from(randomBytes(2 ** 20).toString('hex'));
const ACTION_ID = 'a'.repeat(64);
const TARGET_NUMBER = '#####';
const ACTIONS_PER_TARGET = 8;

export interface BazelHeadersOptions {
  readonly address: string;
  /** Any value selects the scheme `https`. */
  readonly tls?: string;
  /** The API key to send. */
  readonly key?: string;
  /** Kiln records calls under this id, and records none if it is empty. The default is a random id. */
  readonly invocationId?: string;
  readonly timeoutSeconds?: number;
}

/** Produces the headers of one simulated build's calls. It patches one encoded `RequestMetadata` for each call. */
export class BazelHeaders {
  invocationId = '';
  readonly #authority: RequestHeader;
  readonly #scheme: RequestHeader;
  readonly #apiKey: RequestHeader | undefined;
  readonly #timeoutSeconds: number;
  readonly #paths = new Map<DescMethod, RequestHeader>();
  #calls = 0;
  #metadata: Buffer = Buffer.alloc(0);
  #actionIdOffset = 0;
  #targetNumberOffset = 0;

  constructor({ address, tls, key, invocationId = randomUUID(), timeoutSeconds = 60 }: BazelHeadersOptions) {
    this.#authority = repeatedField(':authority', address);
    this.#scheme = repeatedField(':scheme', tls ? 'https' : 'http');
    this.#apiKey = key ? repeatedField('x-buildbuddy-api-key', key) : undefined;
    this.#timeoutSeconds = timeoutSeconds;
    this.startBuild(invocationId);
  }

  startBuild(invocationId: string): void {
    this.invocationId = invocationId;
    this.#metadata = encodeMetadata({
      toolDetails: { toolName: 'bazel', toolVersion: '9.0.0' },
      actionId: ACTION_ID,
      toolInvocationId: invocationId,
      correlatedInvocationsId: randomUUID(),
      actionMnemonic: 'CppCompile',
      targetId: `//src/main/library:target${TARGET_NUMBER}`,
      configurationId: randomBytes(32).toString('hex'),
    });
    this.#actionIdOffset = this.#metadata.indexOf(ACTION_ID);
    this.#targetNumberOffset = this.#metadata.indexOf(TARGET_NUMBER);
  }

  /** Returns the fields of the next call. Without `metadata`, the call belongs to an action of its own. */
  next(method: DescMethod, metadata = this.#nextMetadata()): RequestHeader[] {
    const fields = [this.#authority, this.#path(method), POST, this.#scheme, CONTENT_TYPE, TRAILERS, USER_AGENT];
    // gRPC sends a binary header as base64 with no padding.
    fields.push(uniqueField(METADATA, metadata.toString('base64').slice(0, Math.ceil((4 * metadata.length) / 3))));
    if (this.#apiKey) fields.push(this.#apiKey);
    fields.push(ACCEPT_ENCODING, uniqueField('grpc-timeout', this.#nextTimeout()));
    this.#calls++;
    return fields;
  }

  #path(method: DescMethod): RequestHeader {
    if (!this.#paths.has(method))
      this.#paths.set(method, repeatedField(':path', `/${method.parent.typeName}/${method.name}`));
    return this.#paths.get(method) as RequestHeader;
  }

  #nextMetadata(): Buffer {
    const start = (this.#calls * 67) % (RANDOM_HEX.length - ACTION_ID.length);
    RANDOM_HEX.copy(this.#metadata, this.#actionIdOffset, start, start + ACTION_ID.length);
    const targetNumber = 10_000 + (Math.floor(this.#calls / ACTIONS_PER_TARGET) % 90_000);
    this.#metadata.latin1Write(String(targetNumber), this.#targetNumberOffset);
    return this.#metadata;
  }

  /** Bazel sends the time that is left, in the finest unit that fits eight digits, so it differs from call to call. */
  #nextTimeout(): string {
    const microseconds = 1e6 * this.#timeoutSeconds - 1 - ((this.#calls * 37) % 5000);
    return microseconds < 1e8 ? `${microseconds}u` : `${Math.floor(microseconds / 1000)}m`;
  }
}

export function encodeMetadata(fields: MessageInitShape<typeof RequestMetadataSchema>): Buffer {
  return Buffer.from(toBinary(RequestMetadataSchema, create(RequestMetadataSchema, fields)));
}
