import type { OutgoingHttpHeaders } from 'node:http2';
import { create, fromBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../core/bytes.ts';
import { Code } from '../core/errors.ts';
import { fieldOf } from '../core/message-field.ts';
import type { Visit } from '../gate/visit.ts';
import { type RequestMetadata, RequestMetadataSchema } from '../proto/reapi.ts';
import type { ServerStream } from './server-stream.ts';

export const REQUEST_METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin';

interface Loan {
  readonly controller: AbortController;
  left: number;
}

/** A signal keeps a trace of each one that is made from it, so none is used for ever. */
const LOANS_EACH = 100;
const MAX_SPARE_LOANS = 256;
const spareLoans: Loan[] = [];

/** What a handler knows of its call. Everything is worked out on first use, since most calls need none of it. */
export class Call {
  /** Who is calling, and what they may do and hold. */
  readonly visit: Visit;
  trailers: OutgoingHttpHeaders | undefined;
  readonly #stream: ServerStream;
  #controller: AbortController | undefined;
  #loan: Loan | undefined;
  #metadata: Buffer | undefined;

  constructor(stream: ServerStream, visit: Visit) {
    this.visit = visit;
    this.#stream = stream;
    stream.account = visit;
    stream.onEnd = (code) => {
      visit.conclude(code);
      this.#controller?.abort(stream.ending);
      if (!this.#loan) return;
      if (code !== Code.OK) this.#loan.controller.abort(stream.ending);
      else if (--this.#loan.left > 0 && spareLoans.length < MAX_SPARE_LOANS) spareLoans.push(this.#loan);
      this.#loan = undefined;
    };
  }

  /** Aborts when the call ends: the caller left, its deadline passed, or it was answered. */
  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#stream.ending) this.#controller.abort(this.#stream.ending);
    }
    return this.#controller.signal;
  }

  /**
   * For work that is over before the call is answered. It aborts as `signal` does, except that after a success it serves
   * another call instead: a new one is a twentieth of the cost of a cache hit.
   */
  get lentSignal(): AbortSignal {
    if (this.#stream.ending) return this.signal;
    this.#loan ??= spareLoans.pop() ?? { controller: new AbortController(), left: LOANS_EACH };
    return this.#loan.controller.signal;
  }

  /** Milliseconds until the caller's deadline; infinite when it set none. */
  get timeLeft(): number {
    return this.#stream.deadline - Date.now();
  }

  get encodedMetadata(): Buffer | undefined {
    this.#metadata ??= this.binaryHeader(REQUEST_METADATA_HEADER);
    return this.#metadata;
  }

  /** The tool and the build behind the call. It is only informative, so a malformed one reads as empty. */
  get requestMetadata(): RequestMetadata {
    const encoded = this.encodedMetadata;
    try {
      return encoded ? fromBinary(RequestMetadataSchema, encoded) : create(RequestMetadataSchema);
    } catch {
      return create(RequestMetadataSchema);
    }
  }

  /** The one field of `requestMetadata` that most calls need, found without decoding the others. */
  get invocation(): string {
    const encoded = this.encodedMetadata;
    return encoded ? asBuffer(fieldOf(encoded, RequestMetadataSchema.field.toolInvocationId.number)).toString() : '';
  }

  header(name: string): string | undefined {
    return this.#stream.headers[name]?.toString();
  }

  /** Of one that is given several times, the first. */
  binaryHeader(name: string): Buffer | undefined {
    const text = this.header(name);
    return text === undefined ? undefined : Buffer.from(text.split(',', 1)[0] ?? '', 'base64');
  }

  addTrailer(name: `${string}-bin`, value: Uint8Array): void {
    this.trailers ??= {};
    const earlier = (this.trailers[name] ?? []) as string[];
    this.trailers[name] = [...earlier, asBuffer(value).toString('base64')];
  }
}
