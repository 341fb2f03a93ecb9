/*
 * libzstd through node:zlib, which has it from Node 22.15.
 *
 * The documented API of node:zlib does not fit: its streams run on the thread pool, where they would queue behind disk
 * syncs, and its synchronous functions build a new context for each call and cannot stream. This module therefore calls
 * the native handle inside a stream, as those functions do. Node does not document that handle, so `loadNativeZstd`
 * tries it first.
 */

import type { Transform } from 'node:stream';
import zlib from 'node:zlib';
import {
  type EncoderParameters,
  EndDirective,
  type Progress,
  toLibzstdParameters,
  type ZstdBinding,
  type ZstdDecoder,
  type ZstdEncoder,
} from './zstd-binding.ts';

interface ZlibStream extends Transform {
  readonly _handle: {
    writeSync(
      directive: EndDirective,
      input: Uint8Array,
      inputOffset: number,
      inputLength: number,
      output: Uint8Array,
      outputOffset: number,
      outputLength: number,
    ): void;
  };
  /** After a write, this holds the unused bytes of the output and of the input. */
  readonly _writeState: readonly [output: number, input: number];
}

/** Node 20's type declarations lack these functions. */
interface ZlibWithZstd {
  createZstdCompress(options: { params: Record<number, number> }): ZlibStream;
  createZstdDecompress(): ZlibStream;
}

const MAX_IDLE_CONTEXTS = 8;

/** Returns undefined if this Node has no zstd, or if its handle does not work as this module expects. */
export function loadNativeZstd(): ZstdBinding | undefined {
  if (!('createZstdCompress' in zlib)) return undefined;
  const binding = createBinding(zlib as unknown as ZlibWithZstd);
  return passesRoundTrip(binding) ? binding : undefined;
}

function createBinding({ createZstdCompress, createZstdDecompress }: ZlibWithZstd): ZstdBinding {
  const idleEncoders = new WeakMap<EncoderParameters, NativeContext[]>();
  const idleDecoders: NativeContext[] = [];
  return {
    openEncoder(parameters) {
      const idle = idleEncoders.get(parameters) ?? [];
      idleEncoders.set(parameters, idle);
      return (
        idle.pop() ??
        new NativeContext(createZstdCompress({ params: Object.fromEntries(toLibzstdParameters(parameters)) }), idle)
      );
    },
    openDecoder: () => idleDecoders.pop() ?? new NativeContext(createZstdDecompress(), idleDecoders),
  };
}

/**
 * An encoder or a decoder, depending on its stream. Creating one costs more than coding a small blob, so they are
 * pooled.
 */
class NativeContext implements ZstdEncoder, ZstdDecoder {
  readonly #stream: ZlibStream;
  readonly #pool: NativeContext[];

  constructor(stream: ZlibStream, pool: NativeContext[]) {
    // `#write` throws each error immediately. The stream also emits it later, which would crash without a listener.
    this.#stream = stream.on('error', () => {});
    this.#pool = pool;
  }

  encode(input: Uint8Array, output: Uint8Array, directive: EndDirective): number {
    return this.#write(input, output, directive).produced;
  }

  decode(input: Uint8Array, output: Uint8Array): Progress {
    return this.#write(input, output, EndDirective.CONTINUE);
  }

  close(isReusable: boolean): void {
    if (isReusable && this.#pool.length < MAX_IDLE_CONTEXTS) this.#pool.push(this);
    else this.#stream.destroy();
  }

  #write(input: Uint8Array, output: Uint8Array, directive: EndDirective): Progress {
    const stream = this.#stream;
    stream._handle.writeSync(directive, input, 0, input.length, output, 0, output.length);
    if (stream.errored) throw stream.errored;
    return { consumed: input.length - stream._writeState[1], produced: output.length - stream._writeState[0] };
  }
}

function passesRoundTrip(binding: ZstdBinding): boolean {
  const sample = Buffer.from('kiln');
  const frame = Buffer.alloc(128);
  const decoded = Buffer.alloc(128);
  try {
    const encoder = binding.openEncoder({ level: 1, windowLog: 0, hashLog: 0 });
    const size = encoder.encode(sample, frame, EndDirective.END);
    encoder.close(false);
    const decoder = binding.openDecoder();
    const { consumed, produced } = decoder.decode(frame.subarray(0, size), decoded);
    decoder.close(false);
    return consumed === size && sample.equals(decoded.subarray(0, produced));
  } catch {
    return false;
  }
}
