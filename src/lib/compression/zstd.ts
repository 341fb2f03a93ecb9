/*
 * Zstandard compression, for whole buffers and for streams. All of it runs on the calling thread, and a stream advances
 * only as its output is read. Decompression takes untrusted input: it accepts any series of frames, stops at the size
 * that the caller allows, and throws `DataMismatchError` for input that is damaged, truncated or followed by other
 * bytes.
 */

import { sliceBytes } from '../bytes.ts';
import { DataMismatchError, errorMessage, KilnError } from '../errors.ts';
import { KiB } from '../units.ts';
import { compressBound, type EncoderParameters, EndDirective } from './zstd-binding.ts';
import { FrameScanner, NOT_A_FRAME } from './zstd-frames.ts';
import { loadNativeZstd } from './zstd-native.ts';
import { wasmZstd } from './zstd-wasm.ts';

const binding = loadNativeZstd() ?? wasmZstd;

/** Blobs are compressed on every read, so the fastest standard level is worth its slightly larger output. */
const LEVEL = 1;
/** `windowLog` and `hashLog` are log2 of the sizes of libzstd's window and hash table. With 0, the level chooses. */
const WHOLE_BUFFER: EncoderParameters = { level: LEVEL, windowLog: 0, hashLog: 0 };
const STREAM: EncoderParameters = { level: LEVEL, windowLog: 19, hashLog: 0 };
const LOW_MEMORY_STREAM: EncoderParameters = { level: LEVEL, windowLog: 12, hashLog: 10 };
/**
 * A stream holds its encoder for as long as its reader takes. To bound the memory of many slow readers, streams beyond
 * this number get an encoder that is much smaller and compresses less.
 */
const MAX_FULL_SIZE_STREAMS = 32;
/** The most uncompressed bytes that a stream handles in one step. */
const CHUNK_SIZE = 256 * KiB;
const EMPTY = new Uint8Array(0);

let fullSizeStreams = 0;
/** All streams compress into this buffer and copy the result out, so each holds only what it has yet to send. */
const sharedOutput = Buffer.allocUnsafe(compressBound(CHUNK_SIZE));

/** Compresses `data` into one frame, which records its size. */
export function compress(data: Uint8Array): Uint8Array {
  const frame = Buffer.allocUnsafe(compressBound(data.length));
  const encoder = binding.openEncoder(WHOLE_BUFFER);
  let isFinished = false;
  try {
    const length = encoder.encode(data, frame, EndDirective.END);
    isFinished = true;
    return frame.subarray(0, length);
  } finally {
    // The argument says whether the encoder is between frames, in which case the binding may reuse it.
    encoder.close(isFinished);
  }
}

/** Compresses all of `chunks` into a single frame, because some clients stop reading at the end of the first frame. */
export async function* compressStream(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const isFullSize = fullSizeStreams < MAX_FULL_SIZE_STREAMS;
  const encoder = binding.openEncoder(isFullSize ? STREAM : LOW_MEMORY_STREAM);
  const encode = (input: Uint8Array, directive: EndDirective): Uint8Array =>
    Buffer.from(sharedOutput.subarray(0, encoder.encode(input, sharedOutput, directive)));
  let isFinished = false;
  if (isFullSize) fullSizeStreams++;
  try {
    for await (const chunk of chunks) {
      for (const slice of sliceBytes(chunk, CHUNK_SIZE)) yield encode(slice, EndDirective.FLUSH);
    }
    const end = encode(EMPTY, EndDirective.END);
    isFinished = true;
    yield end;
  } finally {
    if (isFullSize) fullSizeStreams--;
    encoder.close(isFinished);
  }
}

/**
 * Decompresses a series of frames that arrives in pieces of any size, and yields at most `maxSize` bytes in all.
 * Read everything that one `push` yields before the next, and call `finish` after the last.
 */
export class Decompressor implements Disposable {
  readonly #decoder = binding.openDecoder();
  readonly #frames = new FrameScanner();
  readonly #maxSize: number;
  readonly #reserve: ((bytes: number) => void) | undefined;
  #reserved = 0;
  #size = 0;
  /** This stays true if a push fails or is abandoned, which leaves the decoder in an unknown state. */
  #isPushing = false;
  #isClosed = false;
  /** The unused end of the last output buffer. Most pushes of a few bytes yield nothing, and need no new buffer. */
  #spareOutput: Uint8Array = EMPTY;

  /**
   * A frame header of a few bytes can make the decoder allocate a window of 128 MiB. `reserve` is called first with the
   * number of additional bytes, and may throw to refuse them.
   */
  constructor(maxSize: number, reserve?: (bytes: number) => void) {
    this.#maxSize = maxSize;
    this.#reserve = reserve;
  }

  *push(data: Uint8Array): Generator<Uint8Array> {
    this.#isPushing = true;
    for (let at = 0; at < data.length; ) {
      // The scanner follows the frames' headers, and returns how many of these bytes belong to the current frame.
      const end = at + rejectingBadData(() => this.#frames.scan(data.subarray(at)));
      this.#reserveWindow();
      yield* this.#decode(data.subarray(at, end));
      at = end;
    }
    this.#isPushing = false;
  }

  /** Throws if the input ended inside a frame. */
  finish(): void {
    if (this.#frames.isInsideFrame) throw badData('it ends inside a frame');
  }

  [Symbol.dispose](): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#decoder.close(!this.#isPushing && !this.#frames.isInsideFrame);
  }

  #reserveWindow(): void {
    const additional = Math.min(this.#frames.windowSize, this.#maxSize) - this.#reserved;
    if (additional <= 0) return;
    this.#reserve?.(additional);
    this.#reserved += additional;
  }

  /** Decodes bytes that all belong to one frame. */
  *#decode(data: Uint8Array): Generator<Uint8Array> {
    let input = data;
    let mayHaveMoreOutput = false;
    while (input.length > 0 || mayHaveMoreOutput) {
      if (this.#isClosed) throw new Error('the decompressor was used after it was disposed of');
      // The buffer has one byte more than is allowed, so that too much output can be detected.
      const output =
        this.#spareOutput.length > 0
          ? this.#spareOutput
          : Buffer.allocUnsafe(Math.min(CHUNK_SIZE, this.#maxSize - this.#size + 1));
      const { consumed, produced } = rejectingBadData(() => this.#decoder.decode(input, output));
      // Node 24 ignores bytes after a frame that do not start another one, where libzstd would report an error.
      if (input.length > 0 && consumed === 0 && produced === 0) throw badData(NOT_A_FRAME);
      this.#spareOutput = output.subarray(produced);
      input = input.subarray(consumed);
      this.#size += produced;
      if (this.#size > this.#maxSize) throw badData(`it expands past the ${this.#maxSize} bytes that are expected`);
      // libzstd leaves the last byte of a frame unconsumed until it has returned all of the frame's content.
      mayHaveMoreOutput = this.#frames.isInsideFrame && produced === output.length;
      if (produced > 0) yield output.subarray(0, produced);
    }
  }
}

/**
 * Decompresses frames that hold exactly `size` bytes into memory of their own. It avoids the copy that `decompress`
 * makes.
 */
export function decompressExactly(frames: Uint8Array, size: number): Uint8Array {
  return decompressInto(frames, Buffer.allocUnsafeSlow(size));
}

/** Fills `data` from frames that hold exactly its length, and returns it. */
export function decompressInto(frames: Uint8Array, data: Uint8Array): Uint8Array {
  const size = data.length;
  const scanner = new FrameScanner();
  const decoder = binding.openDecoder();
  const wrongSize = (): Error => badData(`it does not hold ${size} bytes`);
  let filled = 0;
  let isFinished = false;
  try {
    for (let at = 0, frameEnd = 0; at < frames.length; ) {
      if (at === frameEnd) frameEnd += rejectingBadData(() => scanner.scan(frames.subarray(at)));
      const input = frames.subarray(at, frameEnd);
      const { consumed, produced } = rejectingBadData(() => decoder.decode(input, data.subarray(filled)));
      if (consumed === 0 && produced === 0) throw wrongSize();
      at += consumed;
      filled += produced;
    }
    if (filled !== size || scanner.isInsideFrame) throw wrongSize();
    isFinished = true;
    return data;
  } finally {
    decoder.close(isFinished);
  }
}

/** Decompresses frames that hold at most `maxSize` bytes. */
export function decompress(frames: Uint8Array, maxSize: number): Uint8Array {
  using decompressor = new Decompressor(maxSize);
  const data = Buffer.concat([...decompressor.push(frames)]);
  decompressor.finish();
  return data;
}

/** Decompresses a stream of frames that hold at most `maxSize` bytes. */
export async function* decompressStream(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  maxSize: number,
): AsyncGenerator<Uint8Array> {
  using decompressor = new Decompressor(maxSize);
  for await (const chunk of chunks) yield* decompressor.push(chunk);
  decompressor.finish();
}

/** Runs a step of decoding, and blames the data for a failure that has no status code of its own. */
function rejectingBadData<T>(step: () => T): T {
  try {
    return step();
  } catch (error) {
    throw error instanceof KilnError ? error : badData(errorMessage(error));
  }
}

function badData(problem: string): DataMismatchError {
  return new DataMismatchError(`is not the zstd form of the blob: ${problem}`);
}
