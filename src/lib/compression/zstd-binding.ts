/*
 * The part of libzstd's streaming API that Kiln uses. `zstd-native.ts` implements it on node:zlib, and `zstd-wasm.ts`
 * on WebAssembly. Every call is synchronous, and works on buffers that the caller provides.
 */

export interface ZstdBinding {
  openEncoder(parameters: EncoderParameters): ZstdEncoder;
  openDecoder(): ZstdDecoder;
}

/** libzstd's compression parameters. A value of 0 lets the level choose. */
export interface EncoderParameters {
  readonly level: number;
  /** The base-2 logarithm of how far back, in bytes, a match may be. */
  readonly windowLog: number;
  /** The base-2 logarithm of the number of entries in the hash table that finds matches. */
  readonly hashLog: number;
}

/** A libzstd context. It holds megabytes outside the JavaScript heap, so its user must close it, exactly once. */
export interface ZstdContext {
  /** `isReusable` says that the context is between frames and has not failed, so that a binding may pool it. */
  close(isReusable: boolean): void;
}

export interface ZstdEncoder extends ZstdContext {
  /**
   * Compresses all of `input`, flushes or ends the frame as `directive` says, and returns the number of bytes written.
   * `output` must have room for `compressBound(input.length)` bytes. A frame that is written in a single call records
   * its content size.
   */
  encode(input: Uint8Array, output: Uint8Array, directive: EndDirective): number;
}

export interface ZstdDecoder extends ZstdContext {
  /**
   * Decodes the start of `input`, and stops at the latest where `output` is full or a frame ends. Throws for bad data.
   */
  decode(input: Uint8Array, output: Uint8Array): Progress;
}

/** How many bytes one call read from `input`, and how many it wrote to `output`. */
export interface Progress {
  readonly consumed: number;
  readonly produced: number;
}

/** The values of `ZSTD_EndDirective` in zstd.h. */
export const EndDirective = { CONTINUE: 0, FLUSH: 1, END: 2 } as const;
export type EndDirective = (typeof EndDirective)[keyof typeof EndDirective];

/** Returns the parameters as pairs of a `ZSTD_cParameter` from zstd.h and its value. */
export function toLibzstdParameters({ level, windowLog, hashLog }: EncoderParameters): [id: number, value: number][] {
  return [
    [100, level],
    [101, windowLog],
    [102, hashLog],
  ];
}

/** Returns the most that `size` bytes can take once compressed. It is never below libzstd's `ZSTD_compressBound`. */
export function compressBound(size: number): number {
  return size + Math.ceil(size / 256) + 64;
}
