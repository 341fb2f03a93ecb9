import zstd from 'zstd-napi/binding.js';
import { DataMismatchError, errorMessage } from '../errors.ts';
import { KiB } from '../units.ts';
import { LONGEST_HEADER, readWindowSize } from './zstd-window.ts';

/** The fastest standard level: blobs are compressed on every read, and the CPU is scarcer than the last few percent. */
const LEVEL = 1;
const OUTPUT_CHUNK = 256 * KiB;
const SPARE_CONTEXTS = 8;
const NOTHING = new Uint8Array(0);

/** A context holds megabytes that the garbage collector cannot see, so they are reused and not left to it. */
class ContextPool<T extends zstd.CCtx | zstd.DCtx> {
  readonly #spare: T[] = [];
  readonly #create: () => T;
  lent = 0;

  constructor(create: () => T) {
    this.#create = create;
  }

  borrow(): { context: T } & Disposable {
    const context = this.#spare.pop() ?? this.#create();
    this.lent++;
    return {
      context,
      [Symbol.dispose]: () => {
        this.lent--;
        context.reset(zstd.ResetDirective.sessionOnly);
        if (this.#spare.length < SPARE_CONTEXTS) this.#spare.push(context);
      },
    };
  }
}

const decompressors = new ContextPool(() => new zstd.DCtx());
const compressor = new zstd.CCtx();

/** One frame that holds `data`. */
export function compress(data: Uint8Array): Uint8Array {
  const frame = Buffer.allocUnsafe(zstd.compressBound(data.length));
  return frame.subarray(0, compressor.compress(frame, data, LEVEL));
}

/** With a `hashLog` of 0, the level chooses it. */
function compressorPool(windowLog: number, hashLog = 0): ContextPool<zstd.CCtx> {
  return new ContextPool(() => {
    const context = new zstd.CCtx();
    context.setParameter(zstd.CParameter.compressionLevel, LEVEL);
    context.setParameter(zstd.CParameter.windowLog, windowLog);
    context.setParameter(zstd.CParameter.hashLog, hashLog);
    return context;
  });
}

const compressors = compressorPool(19);
/** A stream keeps its context while its reader dawdles. In a crowd it gets one that is small, and compresses less. */
const leanCompressors = compressorPool(12, 10);
const CROWD = 32;
/** What is compressed is copied out of this, so that a stream holds no more than it has yet to send. */
const scratch = Buffer.allocUnsafe(zstd.compressBound(OUTPUT_CHUNK));

/** One frame that holds all of `chunks`; some clients stop reading at the end of the first. */
export async function* compressStream(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  using lease = (compressors.lent < CROWD ? compressors : leanCompressors).borrow();
  function* feed(data: Uint8Array, directive: zstd.EndDirective): Generator<Uint8Array> {
    let input = data;
    let unflushed = 0;
    do {
      const [left, produced, consumed] = lease.context.compressStream2(scratch, input, directive);
      input = input.subarray(consumed);
      unflushed = left;
      if (produced > 0) yield Buffer.from(scratch.subarray(0, produced));
    } while (input.length > 0 || unflushed > 0);
  }
  for await (const chunk of chunks) yield* feed(chunk, zstd.EndDirective.flush);
  yield* feed(NOTHING, zstd.EndDirective.end);
}

/** Decodes a series of frames, cut anywhere, and refuses to yield more than `maxSize` bytes in all. */
export class Decompressor implements Disposable {
  readonly #lease = decompressors.borrow();
  readonly #maxSize: number;
  readonly #reserve: ((bytes: number) => void) | undefined;
  #reserved = 0;
  /** As much of the start of this frame as has come. */
  #header: Uint8Array = NOTHING;
  #size = 0;
  #insideFrame = false;
  /** What is left of the last buffer. Most pushes of a finely cut frame yield nothing, and need no new one. */
  #room: Uint8Array = NOTHING;

  /** A few bytes can ask for a window of 128 MiB. `reserve` is told of that memory first, and may throw. */
  constructor(maxSize: number, reserve?: (bytes: number) => void) {
    this.#maxSize = maxSize;
    this.#reserve = reserve;
  }

  *push(data: Uint8Array): Generator<Uint8Array> {
    let input = data;
    let outputPending = false;
    while (input.length > 0 || outputPending) {
      if (this.#reserve) this.#reserveWindow(input, this.#reserve);
      // The spare byte is what shows an overrun.
      const output =
        this.#room.length > 0 ? this.#room : Buffer.allocUnsafe(Math.min(OUTPUT_CHUNK, this.#maxSize - this.#size + 1));
      const [hint, produced, consumed] = this.#decode(output, input);
      this.#room = output.subarray(produced);
      input = input.subarray(consumed);
      this.#insideFrame = hint !== 0;
      this.#size += produced;
      if (this.#size > this.#maxSize) throw malformed(`it expands past the ${this.#maxSize} bytes that are expected`);
      outputPending = this.#insideFrame && produced === output.length;
      if (produced > 0) yield output.subarray(0, produced);
    }
  }

  /** Throws unless the input ended where a frame does. */
  finish(): void {
    if (this.#insideFrame) throw malformed('it ends inside a frame');
  }

  [Symbol.dispose](): void {
    this.#lease[Symbol.dispose]();
  }

  #reserveWindow(input: Uint8Array, reserve: (bytes: number) => void): void {
    const known = this.#insideFrame ? this.#header : NOTHING;
    if (known.length === LONGEST_HEADER) return;
    const header = Buffer.concat([known, input], Math.min(LONGEST_HEADER, known.length + input.length));
    this.#header = header;
    const more = Math.min(readWindowSize(header), this.#maxSize) - this.#reserved;
    if (more <= 0) return;
    reserve(more);
    this.#reserved += more;
  }

  #decode(output: Uint8Array, input: Uint8Array): [hint: number, produced: number, consumed: number] {
    try {
      return this.#lease.context.decompressStream(output, input);
    } catch (error) {
      throw malformed(errorMessage(error));
    }
  }
}

const wholeDecompressor = new zstd.DCtx();

/** For frames whose size is known and small. In one step, with no window or copy, it is much faster. */
export function decompressExactly(frames: Uint8Array, size: number): Uint8Array {
  const data = Buffer.allocUnsafeSlow(size);
  if (wholeDecompressor.decompress(data, frames) !== size) throw malformed(`it does not hold ${size} bytes`);
  return data;
}

export function decompress(frames: Uint8Array, maxSize: number): Uint8Array {
  using decompressor = new Decompressor(maxSize);
  const data = Buffer.concat([...decompressor.push(frames)]);
  decompressor.finish();
  return data;
}

export async function* decompressStream(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  maxSize: number,
): AsyncGenerator<Uint8Array> {
  using decompressor = new Decompressor(maxSize);
  for await (const chunk of chunks) yield* decompressor.push(chunk);
  decompressor.finish();
}

function malformed(problem: string): DataMismatchError {
  return new DataMismatchError(`is not the zstd form of the blob: ${problem}`);
}
