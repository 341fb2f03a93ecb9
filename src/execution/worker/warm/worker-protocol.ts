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

export const WORKER_PROTOCOLS = ['proto', 'json'] as const;
export type WorkerProtocol = (typeof WORKER_PROTOCOLS)[number];

/** JSON is on one line and has both lists even when they are empty, since simple workers count on that. */
export function encodeWorkRequest(protocol: WorkerProtocol, request: WorkRequest): Uint8Array {
  if (protocol === 'proto') return sizeDelimitedEncode(WorkRequestSchema, request);
  const inputs = request.inputs.map(({ path, digest }) => ({ path, digest: Buffer.from(digest).toString('base64') }));
  return Buffer.from(`${JSON.stringify({ arguments: request.arguments, inputs })}\n`);
}

/** Whether these bytes may stand between responses. */
export function isResponsePadding(protocol: WorkerProtocol, bytes: Buffer): boolean {
  return protocol === 'json' ? bytes.every(isSpace) : bytes.length === 0;
}

const [QUOTE, BACKSLASH, OPEN, CLOSE] = Buffer.from('"\\{}');

/** Reads one response from a worker's stdout. */
export class WorkResponseReader {
  readonly #protocol: WorkerProtocol;
  readonly #maxSize: number;
  readonly #chunks: Buffer[] = [];
  #length = 0;
  #bounds: { start: number; end: number } | undefined;
  readonly #json = { depth: 0, inString: false, escaped: false };

  constructor(protocol: WorkerProtocol, maxSize: number) {
    this.#protocol = protocol;
    this.#maxSize = maxSize;
  }

  /** The start of what it has read, for a message. */
  get sample(): string {
    return quote(Buffer.concat(this.#chunks, Math.min(this.#length, 100)).toString());
  }

  /** Returns the response once it is whole. Throws if these bytes cannot be one. */
  add(chunk: Buffer): WorkResponse | undefined {
    this.#chunks.push(chunk);
    this.#length += chunk.length;
    this.#bounds ??= this.#protocol === 'proto' ? this.#findDelimitedBounds() : this.#scanJson(chunk);
    if ((this.#bounds?.end ?? this.#length) > this.#maxSize) {
      throw new Error(`it is over ${formatSize(this.#maxSize)} (the limit message-size)`);
    }
    if (!this.#bounds || this.#length < this.#bounds.end) return undefined;
    const all = Buffer.concat(this.#chunks);
    if (!isResponsePadding(this.#protocol, all.subarray(this.#bounds.end))) throw new Error('more follows it');
    const body = all.subarray(this.#bounds.start, this.#bounds.end);
    const response =
      this.#protocol === 'proto' ? decodeMessage(WorkResponseSchema, body, 'response') : parseJsonResponse(body);
    if (response.requestId !== 0) throw new Error(`it answers request ${response.requestId}, and not 0`);
    return response;
  }

  #findDelimitedBounds(): { start: number; end: number } | undefined {
    const header = sizeDelimitedPeek(Buffer.concat(this.#chunks, Math.min(this.#length, MAX_VARINT_SIZE + 1)));
    return header.eof ? undefined : { start: header.offset, end: header.offset + header.size };
  }

  /** An object may take many lines, and need not have a newline after it. */
  #scanJson(chunk: Buffer): { start: number; end: number } | undefined {
    const state = this.#json;
    for (const [index, byte] of chunk.entries()) {
      if (state.escaped) state.escaped = false;
      else if (state.inString) [state.escaped, state.inString] = [byte === BACKSLASH, byte !== QUOTE];
      else if (byte === OPEN) state.depth++;
      else if (state.depth === 0 && !isSpace(byte)) throw new Error('it is not a JSON object');
      else if (byte === QUOTE) state.inString = true;
      else if (byte === CLOSE && --state.depth === 0) return { start: 0, end: this.#length - chunk.length + index + 1 };
    }
    return undefined;
  }
}

/** Protobuf's JSON allows either spelling of a name, and a number as text. A failure must never be read as a success. */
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
  if (typeof value === 'number' && value === (value | 0)) return value;
  throw new Error(`${name} is not a whole number`);
}

function isSpace(byte: number): boolean {
  return byte === 0x20 || byte === 0x0a || byte === 0x0d || byte === 0x09;
}
