import { yieldIfDue } from '../../lib/async/yield.ts';
import { KiB, MiB } from '../../lib/units.ts';
import { FRAME_HEADER_SIZE, FrameFlag, FrameType, MAX_FRAME_SIZE, PREFACE, protocolError } from './frames.ts';
import { HpackDecoder } from './hpack-decoder.ts';
import { encodeHeaders, type HeaderList } from './hpack-encoder.ts';
import { MAX_HEADER_BLOCK_FRAMES, MAX_HEADER_BLOCK_SIZE } from './limits.ts';

/** The client sizes its HPACK table by the settings of the other end, which may be a proxy and not Kiln. */
const MAX_TABLE_SIZE = MiB;
/** This sets the size of HPACK's dynamic table to 0, which is within any limit that the server may have set. */
const NO_DYNAMIC_TABLE = Buffer.of(0x20);
const PRIORITY_SIZE = 5;
/** The frames of one chunk are joined up to this size, so that many small calls cost one write. */
const WRITE_SIZE = 64 * KiB;

/** A header block whose last frame has not arrived yet. */
interface OpenBlock {
  readonly streamId: number;
  readonly endStreamFlag: number;
  readonly fragments: Buffer[];
  size: number;
}

/**
 * Changes the headers of the requests in what an HTTP/2 client sends. All other frames pass through as they are, so flow
 * control stays between the client and the server. A connection that is not HTTP/2 passes through unchanged.
 *
 * HPACK's table lets a few bytes stand for 64 KiB of headers, so a chunk is decoded only as fast as the result is taken.
 */
export async function* rewriteHeaders(
  chunks: AsyncIterable<Buffer>,
  rewrite: (headers: HeaderList) => HeaderList,
): AsyncGenerator<Buffer> {
  const rewriter = new HeaderRewriter(rewrite);
  for await (const chunk of chunks) {
    const pieces: Buffer[] = [];
    let size = 0;
    for (const piece of rewriter.forward(chunk)) {
      pieces.push(piece);
      size += piece.length;
      if (size < WRITE_SIZE) continue;
      yield join(pieces.splice(0));
      size = 0;
      await yieldIfDue();
    }
    if (size > 0) yield join(pieces);
  }
}

/** Most chunks of a large blob have no headers, and need no copy. */
function join(pieces: Buffer[]): Buffer {
  return pieces.length === 1 ? (pieces[0] as Buffer) : Buffer.concat(pieces);
}

class HeaderRewriter {
  readonly #rewrite: (headers: HeaderList) => HeaderList;
  readonly #decoder = new HpackDecoder(MAX_TABLE_SIZE);
  /** The start of a frame that cannot be handled until more of it has arrived. */
  #rest: Buffer = Buffer.alloc(0);
  /** How many bytes come before the next frame. It is undefined until the first bytes have arrived. */
  #bytesToPass: number | undefined;
  #block: OpenBlock | undefined;

  constructor(rewrite: (headers: HeaderList) => HeaderList) {
    this.#rewrite = rewrite;
  }

  /** Yields the bytes to send on for the client's next chunk. */
  *forward(chunk: Buffer): Generator<Buffer> {
    const data = this.#rest.length > 0 ? Buffer.concat([this.#rest, chunk]) : chunk;
    const isPreface = (): boolean => data.subarray(0, PREFACE.length).equals(PREFACE.subarray(0, data.length));
    let at = this.#bytesToPass ?? (isPreface() ? PREFACE.length : Number.POSITIVE_INFINITY);
    let forwarded = 0;
    while (at + FRAME_HEADER_SIZE <= data.length) {
      const length = data.readUIntBE(at, 3);
      const end = at + FRAME_HEADER_SIZE + length;
      if (this.#block || data[at + 3] === FrameType.HEADERS) {
        if (length + (this.#block?.size ?? 0) > MAX_HEADER_BLOCK_SIZE)
          throw protocolError('a header block is too large');
        if (end > data.length) break;
        if (at > forwarded) yield data.subarray(forwarded, at);
        yield* this.#addToBlock(data.subarray(at, end));
        forwarded = end;
      }
      at = end;
    }
    if (at > forwarded) yield data.subarray(forwarded, at);
    this.#rest = Buffer.from(data.subarray(at));
    this.#bytesToPass = Math.max(0, at - data.length);
  }

  *#addToBlock(frame: Buffer): Generator<Buffer> {
    const flags = frame.readUInt8(4);
    const streamId = frame.readUInt32BE(5);
    let fragment = frame.subarray(FRAME_HEADER_SIZE);
    if (!this.#block) {
      // Padding and the deprecated priority are dropped.
      if (flags & FrameFlag.PADDED)
        fragment = fragment.subarray(1, Math.max(0, fragment.length - fragment.readUInt8(0)));
      if (flags & FrameFlag.PRIORITY) fragment = fragment.subarray(PRIORITY_SIZE);
      this.#block = { streamId, endStreamFlag: flags & FrameFlag.END_STREAM, fragments: [], size: 0 };
    } else if (frame[3] !== FrameType.CONTINUATION || streamId !== this.#block.streamId)
      throw protocolError('another frame interrupts a header block');
    const block = this.#block;
    block.size += fragment.length;
    if (block.fragments.push(fragment) > MAX_HEADER_BLOCK_FRAMES) throw protocolError('a header block is too large');
    if (!(flags & FrameFlag.END_HEADERS)) return;
    this.#block = undefined;
    yield* this.#rewriteBlock(block);
  }

  *#rewriteBlock({ streamId, endStreamFlag, fragments, size }: OpenBlock): Generator<Buffer> {
    const fields = this.#decoder.decode(Buffer.concat(fragments), 0, size);
    if (!fields) throw protocolError('the headers of a request are too large');
    const headers = this.#rewrite(fields.map(({ name, value }) => [name, value]));
    const block = Buffer.concat([NO_DYNAMIC_TABLE, encodeHeaders(headers)]);
    for (let start = 0; start < block.length; start += MAX_FRAME_SIZE) {
      const fragment = block.subarray(start, start + MAX_FRAME_SIZE);
      const isLast = start + fragment.length === block.length;
      const header = Buffer.alloc(FRAME_HEADER_SIZE);
      header.writeUIntBE(fragment.length, 0, 3);
      header[3] = start === 0 ? FrameType.HEADERS : FrameType.CONTINUATION;
      header[4] = (start === 0 ? endStreamFlag : 0) | (isLast ? FrameFlag.END_HEADERS : 0);
      header.writeUInt32BE(streamId, 5);
      yield header;
      yield fragment;
    }
  }
}
