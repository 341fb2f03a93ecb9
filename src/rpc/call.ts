import { create, fromBinary } from '@bufbuild/protobuf';
import { type Deadline, Metadata } from '@grpc/grpc-js';
import { asBuffer } from '../core/bytes.ts';
import { Code, KilnError } from '../core/errors.ts';
import { fieldOf } from '../core/message-field.ts';
import type { Visit } from '../gate/visit.ts';
import { type RequestMetadata, RequestMetadataSchema } from '../proto/reapi.ts';
import { visitOf } from './gated-call.ts';

export const REQUEST_METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin';

/** What every kind of grpc-js server call has. */
interface GrpcCall {
  readonly cancelled: boolean;
  readonly metadata: Metadata;
  getDeadline(): Deadline;
  once(event: 'cancelled', listener: () => void): unknown;
}

/** grpc-js reports the end of every call as a cancellation, so one shared error spares each a stack trace. */
const CALL_ENDED = new KilnError(Code.CANCELLED, 'the call was cancelled');

/** What a handler knows of its call. Everything is worked out on first use, since most calls need none of it. */
export class Call {
  /** Who is calling, and what they may do and hold. */
  readonly visit: Visit;
  readonly #grpc: GrpcCall;
  #controller: AbortController | undefined;
  #trailers: Metadata | undefined;

  constructor(grpc: GrpcCall) {
    this.visit = visitOf(grpc.metadata);
    this.#grpc = grpc;
  }

  /** Aborts when the call ends: the caller left, its deadline passed, or it was answered. */
  get signal(): AbortSignal {
    return this.#ending().signal;
  }

  /** Milliseconds until the caller's deadline; infinite when it set none. */
  get timeLeft(): number {
    return Number(this.#grpc.getDeadline()) - Date.now();
  }

  /** The tool and the build behind the call. It is only informative, so a malformed one reads as empty. */
  get requestMetadata(): RequestMetadata {
    const encoded = this.binaryHeader(REQUEST_METADATA_HEADER);
    try {
      return encoded ? fromBinary(RequestMetadataSchema, encoded) : create(RequestMetadataSchema);
    } catch {
      return create(RequestMetadataSchema);
    }
  }

  /** The one field of `requestMetadata` that most calls need, found without decoding the others. */
  get invocation(): string {
    const encoded = this.binaryHeader(REQUEST_METADATA_HEADER);
    return encoded ? asBuffer(fieldOf(encoded, RequestMetadataSchema.field.toolInvocationId.number)).toString() : '';
  }

  get trailers(): Metadata | undefined {
    return this.#trailers;
  }

  header(name: string): string | undefined {
    return this.#grpc.metadata.get(name)[0]?.toString();
  }

  binaryHeader(name: string): Buffer | undefined {
    const [value] = this.#grpc.metadata.get(name);
    return Buffer.isBuffer(value) ? value : undefined;
  }

  addTrailer(name: `${string}-bin`, value: Uint8Array): void {
    this.#trailers ??= new Metadata();
    this.#trailers.add(name, asBuffer(value));
  }

  /** Ends the call from the server's side. */
  abort(reason: KilnError): void {
    this.#ending().abort(reason);
  }

  #ending(): AbortController {
    if (!this.#controller) {
      const controller = new AbortController();
      if (this.#grpc.cancelled) controller.abort(CALL_ENDED);
      else this.#grpc.once('cancelled', () => controller.abort(CALL_ENDED));
      this.#controller = controller;
    }
    return this.#controller;
  }
}
