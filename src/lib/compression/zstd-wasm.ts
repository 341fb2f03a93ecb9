/*
 * libzstd as WebAssembly, for a Node whose node:zlib has no zstd. docs/performance.md says how much slower it is.
 *
 * The binary comes from @oneidentity/zstd-js, because that build exports libzstd's streaming functions and parameters.
 * The package's JavaScript cannot stream and loads asynchronously, so this module instantiates the binary itself.
 * package.json pins the version for that reason.
 */

import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Code, KilnError } from '../errors.ts';
import { KiB, MiB } from '../units.ts';
import {
  type EncoderParameters,
  type Progress,
  toLibzstdParameters,
  type ZstdBinding,
  type ZstdDecoder,
  type ZstdEncoder,
} from './zstd-binding.ts';

/** Node's type declarations leave WebAssembly out. */
declare const WebAssembly: {
  Module: new (binary: Uint8Array) => object;
  Instance: new (module: object, imports: object) => { exports: Exports };
};

/** A context, then the address, size and position of the output, and the same of the input. */
type StreamArguments = [number, number, number, number, number, number, number];

/** The binary's C functions. A pointer is an offset into `memory`. */
interface Exports {
  readonly memory: { readonly buffer: ArrayBuffer; grow(pages: number): void };
  __wasm_call_ctors(): void;
  malloc(size: number): number;
  free(pointer: number): void;
  ZSTD_isError(result: number): number;
  ZSTD_getErrorName(result: number): number;
  ZSTD_createCStream(): number;
  ZSTD_freeCStream(context: number): void;
  ZSTD_CCtx_setParameter(context: number, id: number, value: number): number;
  ZSTD_compressStream2_simpleArgs(...args: [...StreamArguments, directive: number]): number;
  ZSTD_createDStream(): number;
  ZSTD_freeDStream(context: number): void;
  ZSTD_decompressStream_simpleArgs(...args: StreamArguments): number;
}

const PAGE_SIZE = 64 * KiB;
/**
 * An instance's memory can grow to 2,000 MiB. Its contexts may use this much between them, which leaves room for the
 * buffers of one call. More contexts get another instance, so no client's streams can exhaust the memory of others.
 */
const CONTEXT_BUDGET = 1600 * MiB;
/** A decoder is counted at the largest window that libzstd accepts, because any frame may ask for that. */
const DECODER_BYTES = 129 * MiB;
/** This covers an encoder with any of the parameters in zstd.ts. */
const ENCODER_BYTES = 2 * MiB;
/** WebAssembly memory never shrinks. An instance that has grown past this is dropped once its last context closes. */
const MAX_IDLE_MEMORY = 64 * MiB;
/** An idle instance is dropped too while there are more than this many. */
const MAX_KEPT_INSTANCES = 4;
/** Input is copied in for each call, so a decoder takes only this much at a time. It fits a snapshot chunk's frame. */
const MAX_DECODER_INPUT = 260 * KiB;
/** The result by which libzstd reports `ZSTD_error_memory_allocation`. */
const ALLOCATION_FAILED = -64;

let compiled: object | undefined;
const instances = new Set<Libzstd>();

/** Loads nothing until its first use. */
export const wasmZstd: ZstdBinding = {
  openEncoder: (parameters) => findInstanceWithRoom(ENCODER_BYTES).openEncoder(parameters),
  openDecoder: () => findInstanceWithRoom(DECODER_BYTES).openDecoder(),
};

function findInstanceWithRoom(bytes: number): Libzstd {
  for (const instance of instances) if (instance.budgetUsed + bytes <= CONTEXT_BUDGET) return instance;
  compiled ??= new WebAssembly.Module(readBinary());
  const instance = new Libzstd(compiled);
  instances.add(instance);
  return instance;
}

/** The package embeds the binary in its JavaScript, as a data URL. */
function readBinary(): Uint8Array {
  const path = createRequire(import.meta.url).resolve('@oneidentity/zstd-js/wasm/index.cjs.js');
  // `AGFzbQ` is the base64 of the magic number that starts every WebAssembly binary.
  const [, base64] = /;base64,(AGFzbQ[^"]+)"/.exec(readFileSync(path, 'latin1')) ?? [];
  if (!base64) throw new Error(`${path} holds no WebAssembly, so install Kiln again`);
  return Buffer.from(base64, 'base64');
}

/** One instance of the binary. The contexts that are opened in it share its memory. */
class Libzstd implements ZstdBinding {
  /** The most memory that the open contexts may come to need. */
  budgetUsed = 0;
  readonly #c: Exports;
  /** A view of the memory. It is replaced whenever the memory grows. */
  #heap: Buffer;

  constructor(module: object) {
    // These are the functions that the binary, which Emscripten built, imports from its host.
    const env = {
      emscripten_resize_heap: (size: number) => this.#growTo(size >>> 0),
      emscripten_memcpy_big: (to: number, from: number, size: number) =>
        void this.#heap.copyWithin(to, from, from + size),
      setTempRet0: () => {},
    };
    this.#c = new WebAssembly.Instance(module, { env }).exports;
    this.#heap = Buffer.from(this.#c.memory.buffer);
    this.#c.__wasm_call_ctors();
  }

  openEncoder(parameters: EncoderParameters): ZstdEncoder {
    const c = this.#c;
    const context = checkAllocated(c.ZSTD_createCStream());
    for (const [id, value] of toLibzstdParameters(parameters))
      this.#check(c.ZSTD_CCtx_setParameter(context, id, value));
    return {
      encode: (input, output, directive) =>
        this.#stream(context, input, output, (args) => c.ZSTD_compressStream2_simpleArgs(...args, directive)).produced,
      close: this.#track(ENCODER_BYTES, () => c.ZSTD_freeCStream(context)),
    };
  }

  openDecoder(): ZstdDecoder {
    const c = this.#c;
    const context = checkAllocated(c.ZSTD_createDStream());
    const call = (args: StreamArguments): number => c.ZSTD_decompressStream_simpleArgs(...args);
    return {
      decode: (input, output) => this.#stream(context, input.subarray(0, MAX_DECODER_INPUT), output, call),
      close: this.#track(DECODER_BYTES, () => c.ZSTD_freeDStream(context)),
    };
  }

  /** Counts a context as open, and returns the function that closes it. */
  #track(bytes: number, free: () => void): () => void {
    this.budgetUsed += bytes;
    return () => {
      free();
      this.budgetUsed -= bytes;
      const isWorthKeeping = this.#heap.length <= MAX_IDLE_MEMORY && instances.size <= MAX_KEPT_INSTANCES;
      if (this.budgetUsed === 0 && !isWorthKeeping) instances.delete(this);
    };
  }

  /** Copies the input into the memory, makes one streaming call, and copies its output back. */
  #stream(context: number, input: Uint8Array, output: Uint8Array, call: (args: StreamArguments) => number): Progress {
    // One allocation holds the two positions, which libzstd advances, and then the two buffers.
    const producedAt = checkAllocated(this.#c.malloc(8 + input.length + output.length));
    const consumedAt = producedAt + 4;
    const inputAt = producedAt + 8;
    const outputAt = inputAt + input.length;
    try {
      this.#heap.writeUInt32LE(0, producedAt);
      this.#heap.writeUInt32LE(0, consumedAt);
      this.#heap.set(input, inputAt);
      this.#check(call([context, outputAt, output.length, producedAt, inputAt, input.length, consumedAt]));
      const produced = this.#heap.readUInt32LE(producedAt);
      this.#heap.copy(output, 0, outputAt, outputAt + produced);
      return { consumed: this.#heap.readUInt32LE(consumedAt), produced };
    } finally {
      this.#c.free(producedAt);
    }
  }

  #check(result: number): void {
    if (!this.#c.ZSTD_isError(result)) return;
    if (result === ALLOCATION_FAILED) throw outOfMemory();
    const name = this.#c.ZSTD_getErrorName(result);
    throw new Error(this.#heap.toString('latin1', name, this.#heap.indexOf(0, name)));
  }

  /** `malloc` calls this when it runs out of memory, and fails if the result is false. */
  #growTo(size: number): boolean {
    // Each growth can make V8 collect all garbage, so the memory grows by half at least, while it can.
    return this.#tryGrowTo(Math.max(size, 1.5 * this.#heap.length)) || this.#tryGrowTo(size);
  }

  #tryGrowTo(size: number): boolean {
    try {
      this.#c.memory.grow(Math.ceil((size - this.#heap.length) / PAGE_SIZE));
    } catch {
      return false;
    }
    this.#heap = Buffer.from(this.#c.memory.buffer);
    return true;
  }
}

function checkAllocated(pointer: number): number {
  if (pointer === 0) throw outOfMemory();
  return pointer;
}

function outOfMemory(): KilnError {
  return new KilnError(Code.UNAVAILABLE, 'zstd cannot allocate memory; try again');
}
