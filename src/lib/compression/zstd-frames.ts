import { asBuffer } from '../bytes.ts';
import { MiB } from '../units.ts';

const FRAME_MAGIC = 0xfd2fb528;
/** The magic numbers of skippable frames differ from this one in their low four bits. */
const SKIPPABLE_MAGIC = 0x184d2a50;
const MAX_HEADER_LENGTH = 18;
const BLOCK_HEADER_LENGTH = 3;
const CHECKSUM_LENGTH = 4;
/** libzstd refuses a frame with a larger window. */
const MAX_WINDOW = 128 * MiB;

/** Flags of the frame header descriptor. */
const SINGLE_SEGMENT = 0x20;
const HAS_CHECKSUM = 0x04;
/** A block of this type stores one byte, and its size field says how often to repeat it. */
const RLE_BLOCK = 1;

/** These are libzstd's words for bytes that stand where a frame should start. */
export const NOT_A_FRAME = 'Unknown frame descriptor';

/** Returns whether `data` begins with the magic number of a zstd frame, skippable or not. */
export function startsWithZstdFrame(data: Uint8Array): boolean {
  const magic = data.length < 4 ? 0 : asBuffer(data).readUInt32LE(0);
  return magic === FRAME_MAGIC || magic >>> 4 === SKIPPABLE_MAGIC >>> 4;
}

/**
 * Follows the frame and block headers of a zstd stream (RFC 8878, section 3.1), without decoding it. This tells what
 * node:zlib's decoder does not: where each frame ends, and how much memory a frame needs before it is allocated.
 * The stream may be cut anywhere. Only the magic number is validated; the decoder checks the rest.
 */
export class FrameScanner {
  /** The memory in bytes that decoding takes, for the latest frame whose header has told it. */
  windowSize = 0;
  #next: 'frame header' | 'block header' | 'frame end' = 'frame header';
  /** The bytes of content to pass over before `#next`. */
  #toSkip = 0;
  readonly #header = Buffer.allocUnsafe(MAX_HEADER_LENGTH);
  #headerLength = 0;
  #hasChecksum = false;

  get isInsideFrame(): boolean {
    return this.#next !== 'frame header' || this.#headerLength > 0;
  }

  /** Reads `input` up to the end of the current frame, and returns how many bytes that is. */
  scan(input: Uint8Array): number {
    let at = 0;
    while (at < input.length) {
      if (this.#toSkip > 0) {
        const skipped = Math.min(this.#toSkip, input.length - at);
        this.#toSkip -= skipped;
        at += skipped;
      } else {
        this.#header[this.#headerLength++] = input[at++] as number;
        if (this.#next === 'frame header') this.#parseFrameHeader();
        else if (this.#headerLength === BLOCK_HEADER_LENGTH) this.#parseBlockHeader();
      }
      if (this.#next === 'frame end' && this.#toSkip === 0) {
        this.#next = 'frame header';
        break;
      }
    }
    return at;
  }

  /** Is called after each byte of a frame header, whose length depends on its first five bytes. */
  #parseFrameHeader(): void {
    const header = this.#header;
    if (this.#headerLength < 5) return;
    const magic = header.readUInt32LE(0);
    if (magic >>> 4 === SKIPPABLE_MAGIC >>> 4) {
      // A skippable frame's header is the magic number and a 4-byte length of content.
      if (this.#headerLength === 8) this.#expect('frame end', header.readUInt32LE(4));
      return;
    }
    if (magic !== FRAME_MAGIC) throw new Error(NOT_A_FRAME);

    const descriptor = header.readUInt8(4);
    const isSingleSegment = (descriptor & SINGLE_SEGMENT) !== 0;
    // The descriptor's low two bits select a dictionary id of 0, 1, 2 or 4 bytes. Its top two select a content size of
    // 1, 2, 4 or 8 bytes, except that 0 means none unless the frame is a single segment. A one-byte window descriptor
    // comes before both, but a single-segment frame has none.
    const dictionaryIdLength = (1 << (descriptor & 3)) >> 1;
    const contentSizeAt = (isSingleSegment ? 5 : 6) + dictionaryIdLength;
    const contentSizeLength = descriptor >> 6 === 0 && !isSingleSegment ? 0 : 1 << (descriptor >> 6);
    if (this.#headerLength < contentSizeAt + contentSizeLength) return;

    // The window of a single-segment frame is all of its content.
    const windowSize = isSingleSegment
      ? readContentSize(header, contentSizeAt, contentSizeLength)
      : parseWindowDescriptor(header.readUInt8(5));
    this.windowSize = Math.min(MAX_WINDOW, windowSize);
    this.#hasChecksum = (descriptor & HAS_CHECKSUM) !== 0;
    this.#expect('block header', 0);
  }

  #parseBlockHeader(): void {
    // From the lowest bit, the fields are the last-block flag (1 bit), the type (2) and the size (21).
    const fields = this.#header.readUIntLE(0, BLOCK_HEADER_LENGTH);
    const isLast = (fields & 1) !== 0;
    const length = ((fields >> 1) & 3) === RLE_BLOCK ? 1 : fields >> 3;
    if (isLast) this.#expect('frame end', length + (this.#hasChecksum ? CHECKSUM_LENGTH : 0));
    else this.#expect('block header', length);
  }

  #expect(next: 'block header' | 'frame end', after: number): void {
    this.#next = next;
    this.#toSkip = after;
    this.#headerLength = 0;
  }
}

/** The top five bits are an exponent, for a base of 2^(10 + exponent) bytes. The low three add eighths of the base. */
function parseWindowDescriptor(descriptor: number): number {
  return 2 ** (7 + (descriptor >> 3)) * (8 + (descriptor & 7));
}

function readContentSize(header: Buffer, at: number, length: number): number {
  if (length === 8) return Number(header.readBigUInt64LE(at));
  // A two-byte size is stored less 256, since one byte covers the smaller sizes.
  return header.readUIntLE(at, length) + (length === 2 ? 256 : 0);
}
