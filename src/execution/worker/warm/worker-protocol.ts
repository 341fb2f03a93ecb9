import { create } from '@bufbuild/protobuf';
import { sizeDelimitedEncode, sizeDelimitedPeek } from '@bufbuild/protobuf/wire';
import { quote } from '../../../lib/errors.ts';
import { formatSize } from '../../../lib/units.ts';
import {
  type WorkRequest,
  WorkRequestSchema,
  type WorkResponse,
  WorkResponseSchema,
} from '../../../protocol/proto/bazel-workers.ts';
import { MAX_VARINT_SIZE } from '../../../protocol/wire/field-cursor.ts';
import { decodeMessage } from '../../../protocol/wire/messages.ts';

/*
 * The framing of Bazel's persistent worker protocol: length-delimited protobuf messages, or a sequence of JSON objects.
 */

export const WORKER_PROTOCOLS = ['proto', 'json'] as const;
export type WorkerProtocol = (typeof WORKER_PROTOCOLS)[number];

/**
 * Encodes a request. Its JSON form is one line, and has `arguments` and `inputs` even when they are empty, because
 * simple persistent workers rely on that.
 */
export function encodeWorkRequest(protocol: WorkerProtocol, request: WorkRequest): Uint8Array {
  if (protocol === 'proto') return sizeDelimitedEncode(WorkRequestSchema, request);
  const inputs = request.inputs.map(({ path, digest }) => ({ path, digest: Buffer.from(digest).toString('base64') }));
  return Buffer.from(`${JSON.stringify({ arguments: request.arguments, inputs })}\n`);
}

/** Whether these bytes are allowed between responses: whitespace in the JSON protocol, and nothing in the proto one. */
export function isResponsePadding(protocol: WorkerProtocol, bytes: Buffer): boolean {
  return protocol === 'json' ? bytes.every(isSpace) : bytes.length === 0;
}

const QUOTE = '"'.charCodeAt(0);
const BACKSLASH = '\\'.charCodeAt(0);
const OPEN_BRACE = '{'.charCodeAt(0);
const CLOSE_BRACE = '}'.charCodeAt(0);

/** Assembles one `WorkResponse` from the chunks of a persistent worker's stdout. */
export class WorkResponseReader {
  readonly #protocol: WorkerProtocol;
  readonly #maxSize: number;
  readonly #chunks: Buffer[] = [];
  #length = 0;
  /** Where the response's body lies within the bytes received, once that is known. */
  #bounds: { start: number; end: number } | undefined;
  readonly #json = { depth: 0, inString: false, escaped: false };

  constructor(protocol: WorkerProtocol, maxSize: number) {
    this.#protocol = protocol;
    this.#maxSize = maxSize;
  }

  /** The first bytes received, quoted for use in an error message. */
  get sample(): string {
    return quote(Buffer.concat(this.#chunks, Math.min(this.#length, 100)).toString());
  }

  /** Adds a chunk, and returns the response once it is complete. Throws if the bytes cannot be a valid response. */
  add(chunk: Buffer): WorkResponse | undefined {
    this.#chunks.push(chunk);
    this.#length += chunk.length;
    this.#bounds ??= this.#protocol === 'proto' ? this.#findDelimitedBounds() : this.#scanJson(chunk);
    if ((this.#bounds?.end ?? this.#length) > this.#maxSize) {
      throw new Error(
        `the response is larger than the limit of ${formatSize(this.#maxSize)} ` +
          '(raise the limit with --limit message-size=SIZE on kiln worker)',
      );
    }
    if (!this.#bounds || this.#length < this.#bounds.end) return undefined;
    const all = Buffer.concat(this.#chunks);
    if (!isResponsePadding(this.#protocol, all.subarray(this.#bounds.end))) throw new Error('more output follows it');
    const body = all.subarray(this.#bounds.start, this.#bounds.end);
    const response =
      this.#protocol === 'proto' ? decodeMessage(WorkResponseSchema, body, 'response') : parseJsonResponse(body);
    // Requests are sent one at a time, and the protocol gives every such request the id 0.
    if (response.requestId !== 0) throw new Error(`it answers request ${response.requestId} instead of request 0`);
    return response;
  }

  #findDelimitedBounds(): { start: number; end: number } | undefined {
    const header = sizeDelimitedPeek(Buffer.concat(this.#chunks, Math.min(this.#length, MAX_VARINT_SIZE + 1)));
    return header.eof ? undefined : { start: header.offset, end: header.offset + header.size };
  }

  /** Finds the end of a JSON object by counting braces, since it may span lines and need not end with a newline. */
  #scanJson(chunk: Buffer): { start: number; end: number } | undefined {
    const state = this.#json;
    for (const [index, byte] of chunk.entries()) {
      if (state.escaped) {
        state.escaped = false;
      } else if (state.inString) {
        state.escaped = byte === BACKSLASH;
        state.inString = byte !== QUOTE;
      } else if (byte === OPEN_BRACE) {
        state.depth++;
      } else if (state.depth === 0 && !isSpace(byte)) {
        throw new Error('it is not a JSON object');
      } else if (byte === QUOTE) {
        state.inString = true;
      } else if (byte === CLOSE_BRACE && --state.depth === 0) {
        return { start: 0, end: this.#length - chunk.length + index + 1 };
      }
    }
    return undefined;
  }
}

/**
 * Protobuf's JSON mapping allows camelCase or snake_case names, and numbers written as strings. All of these are read,
 * because an exit code that was missed would turn a failure into a success.
 */
function parseJsonResponse(body: Buffer): WorkResponse {
  const fields: Record<string, unknown> = JSON.parse(body.toString());
  const output = fields.output ?? '';
  if (typeof output !== 'string') throw new Error('output is not a string');
  return create(WorkResponseSchema, {
    exitCode: parseInt32('exitCode', fields.exitCode ?? fields.exit_code ?? 0),
    requestId: parseInt32('requestId', fields.requestId ?? fields.request_id ?? 0),
    output: Buffer.from(output),
  });
}

function parseInt32(name: string, field: unknown): number {
  const value = typeof field === 'string' && /^-?\d+$/.test(field) ? Number(field) : field;
  // `| 0` leaves a number unchanged only if it is a 32-bit integer.
  if (typeof value === 'number' && value === (value | 0)) return value;
  throw new Error(`${name} is not a whole number`);
}

function isSpace(byte: number): boolean {
  return byte === 0x20 || byte === 0x0a || byte === 0x0d || byte === 0x09;
}
