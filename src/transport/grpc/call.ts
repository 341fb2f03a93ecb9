import { create, fromBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../../lib/bytes.ts';
import type { Code } from '../../lib/errors.ts';
import { type RequestMetadata, RequestMetadataSchema } from '../../protocol/proto/reapi.ts';
import { peekField } from '../../protocol/wire/field-cursor.ts';
import type { RequestContext } from '../admission/request-context.ts';
import type { ServerStream, StreamObserver } from './server-stream.ts';

export const REQUEST_METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin';

interface PooledController {
  readonly controller: AbortController;
  usesLeft: number;
}

/**
 * `AbortSignal.any()` leaves a reference on its source signal, so a reused signal leaks memory. To bound that leak, a
 * pooled controller serves at most this many calls.
 */
const USES_PER_CONTROLLER = 100;
const MAX_SPARE_CONTROLLERS = 256;
const spareControllers: PooledController[] = [];

/** A handler's view of its gRPC call. Values are computed on first use, because most calls need none of them. */
export class ServerCall implements StreamObserver {
  /** The caller's identity, permissions and memory reservations. */
  readonly context: RequestContext;
  trailers: [name: string, value: string][] | undefined;
  readonly #stream: ServerStream;
  #controller: AbortController | undefined;
  #pooled: PooledController | undefined;
  #metadata: MetadataHeader | undefined;

  constructor(stream: ServerStream, context: RequestContext) {
    this.context = context;
    this.#stream = stream;
    stream.observer = this;
  }

  /** Aborts when the call ends for any reason: the client cancelled, the deadline passed, or the handler finished. */
  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#stream.endReason) this.#controller.abort(this.#stream.endReason);
    }
    return this.#controller.signal;
  }

  /**
   * A cheaper `signal`, for work that finishes before the handler returns. It aborts if the call is interrupted. If the
   * handler finishes normally, the signal is reused for another call, so it must not be kept. Creating and aborting a
   * new signal would cost about as much as the rest of a small call.
   */
  get pooledSignal(): AbortSignal {
    if (this.#stream.endReason) return this.signal;
    this.#pooled ??= spareControllers.pop() ?? { controller: new AbortController(), usesLeft: USES_PER_CONTROLLER };
    return this.#pooled.controller.signal;
  }

  /**
   * Whether the client cancelled this one call, which grpc-java, grpc-go, grpc-js and tonic all do by resetting its
   * stream with CANCEL. It is set before `signal` aborts. It stays false if the call ended in any other way: by a lost
   * connection, a stall, the server's stop, or the deadline, whichever side noticed that first.
   */
  get wasCancelledByClient(): boolean {
    return this.#stream.wasCancelledByClient;
  }

  /** The time until the call's deadline. It is infinite if the client set none. */
  get timeLeftMs(): number {
    return this.#stream.deadline - Date.now();
  }

  /** The encoded `RequestMetadata`. Calls that repeat the header share these bytes, so they must not be modified. */
  get encodedMetadata(): Buffer | undefined {
    return this.#metadataHeader?.encoded;
  }

  /** The tool and the build that made the call. This is only informational, so a malformed header reads as empty. */
  get requestMetadata(): RequestMetadata {
    const encoded = this.encodedMetadata;
    try {
      return encoded ? fromBinary(RequestMetadataSchema, encoded) : create(RequestMetadataSchema);
    } catch {
      return create(RequestMetadataSchema);
    }
  }

  /** The `tool_invocation_id` of `requestMetadata`. Most calls need only this, so the other fields are not decoded. */
  get invocation(): string {
    return this.#metadataHeader?.invocation ?? '';
  }

  header(name: string): string | undefined {
    return this.#stream.headers.get(name);
  }

  binaryHeader(name: string): Buffer | undefined {
    const text = this.header(name);
    return text === undefined ? undefined : decodeBinaryHeader(text);
  }

  /** Adds a trailer, which is sent only if the call succeeds. */
  addTrailer(name: `${string}-bin`, value: Uint8Array): void {
    this.trailers ??= [];
    this.trailers.push([name, asBuffer(value).toString('base64')]);
  }

  /** Charges memory against the server's limit until `release`. Throws RESOURCE_EXHAUSTED if it cannot be spared. */
  reserve(bytes: number): void {
    this.context.reserve(bytes);
  }

  /** The stream calls this once, when the call ends. `isInterrupted` means that the handler may still be running. */
  onEnd(code: Code, isInterrupted: boolean): void {
    this.context.recordEnd(code);
    this.#controller?.abort(this.#stream.endReason);
    const pooled = this.#pooled;
    if (!pooled) return;
    this.#pooled = undefined;
    if (isInterrupted) pooled.controller.abort(this.#stream.endReason);
    else if (--pooled.usesLeft > 0 && spareControllers.length < MAX_SPARE_CONTROLLERS) spareControllers.push(pooled);
  }

  /** The stream calls this when the whole response has been sent, or the client has gone. */
  release(): void {
    this.context.release();
  }

  get #metadataHeader(): MetadataHeader | undefined {
    // The header field caches what `parse` returns, so a value that HPACK repeats across calls is parsed only once.
    this.#metadata ??= this.#stream.headers.field(REQUEST_METADATA_HEADER)?.parse(parseMetadataHeader);
    return this.#metadata;
  }
}

interface MetadataHeader {
  readonly encoded: Buffer;
  readonly invocation: string;
}

const INVOCATION_FIELD = RequestMetadataSchema.field.toolInvocationId.number;

function parseMetadataHeader(text: string): MetadataHeader {
  const encoded = decodeBinaryHeader(text);
  return { encoded, invocation: peekField(encoded, INVOCATION_FIELD).toString() };
}

/** Decodes the first value of a header that may have been given several times. */
function decodeBinaryHeader(text: string): Buffer {
  const comma = text.indexOf(',');
  return Buffer.from(comma < 0 ? text : text.slice(0, comma), 'base64');
}
