import { randomInt } from 'node:crypto';
import { forEachRangeYielding } from '../../lib/async/yield.ts';

const NEWLINE = 10;
const HASH_SEED = randomInt(2 ** 32);

/** A larger array with the same start, if `array` is shorter than `length`. */
export function ensureCapacity<T extends Uint8Array | Uint32Array | Float32Array | Float64Array>(
  array: T,
  length: number,
): T {
  if (length <= array.length) return array;
  const larger = new (array.constructor as new (length: number) => T)(Math.max(length, 2 * array.length));
  larger.set(array);
  return larger;
}

/**
 * Distinct texts by number, 0 being the empty one. They lie in one buffer, a newline after each, so that a million of
 * them cost the garbage collector nothing and can be searched in one sweep.
 */
export class TextPool {
  count: number;
  #bytes: Uint8Array;
  /** Where each text begins, and at the end where the next would. */
  #starts: Uint32Array;
  /** Pairs of a text's hash and its number, by open addressing. Only a pool that is added to has it. */
  #index: Uint32Array | undefined;

  constructor(bytes: Uint8Array = Uint8Array.of(NEWLINE), starts: Uint32Array = Uint32Array.of(0, 1)) {
    this.count = starts.length - 1;
    this.#bytes = bytes;
    this.#starts = starts;
  }

  get parts(): [bytes: Uint8Array, starts: Uint32Array] {
    return [this.#bytes.subarray(0, this.#getStart(this.count)), this.#starts.subarray(0, this.count + 1)];
  }

  get byteLength(): number {
    return this.#bytes.length + this.#starts.byteLength + (this.#index?.byteLength ?? 0);
  }

  get(id: number): string {
    return this.#slice(this.#getStart(id), this.#getStart(id + 1) - 1).toString();
  }

  /** Must come before `add` and `find`. */
  async buildIndex(): Promise<void> {
    if (this.#index) return;
    const index = new Uint32Array(2 ** Math.ceil(Math.log2(this.count * 4 + 16)));
    await forEachRangeYielding(this.count, (start, end) => {
      for (let id = Math.max(1, start); id < end; id++) {
        insertIntoIndex(index, hashBytes(this.#bytes, this.#getStart(id), this.#getStart(id + 1) - 1), id);
      }
    });
    this.#index = index;
  }

  dropIndex(): void {
    this.#index = undefined;
  }

  /** The number of the text that is in `source` from `start` to `end`, or 0 if the pool lacks it. */
  find(source: Uint8Array, start: number, end: number, hash = hashBytes(source, start, end)): number {
    const [index, bytes] = [this.#index as Uint32Array, this.#bytes];
    for (let slot = (hash << 1) & (index.length - 1); ; slot = (slot + 2) & (index.length - 1)) {
      const id = index[slot + 1] as number;
      if (id === 0) return 0;
      if (index[slot] !== hash || this.#getStart(id + 1) - 1 - this.#getStart(id) !== end - start) continue;
      const shift = this.#getStart(id) - start;
      let at = start;
      while (at < end && source[at] === bytes[at + shift]) at++;
      if (at === end) return id;
    }
  }

  intern(source: Uint8Array, start = 0, end = source.length): number {
    if (start >= end) return 0;
    const hash = hashBytes(source, start, end);
    const known = this.find(source, start, end, hash);
    if (known !== 0) return known;
    const [id, at] = [this.count++, this.#getStart(this.count - 1)];
    const next = at + end - start + 1;
    this.#bytes = ensureCapacity(this.#bytes, next);
    this.#bytes.set(source.subarray(start, end), at);
    this.#bytes[next - 1] = NEWLINE;
    this.#starts = ensureCapacity(this.#starts, id + 2);
    this.#starts[id + 1] = next;
    insertIntoIndex(this.#growIndexIfNeeded(), hash, id);
    return id;
  }

  /** A 1 for each text that has `needle` in it, in any case. */
  async search(needle: string): Promise<Uint8Array> {
    const found = new Uint8Array(this.count);
    const pattern = createBytePattern(needle);
    await forEachRangeYielding(found.length, (first, last) => {
      const base = this.#getStart(first);
      const block = this.#slice(base, this.#getStart(last)).toString('latin1');
      pattern.lastIndex = 0;
      for (let id = first; pattern.test(block); id++) {
        while (this.#getStart(id + 1) - base < pattern.lastIndex) id++;
        found[id] = 1;
        pattern.lastIndex = this.#getStart(id + 1) - base;
      }
    });
    return found;
  }

  #growIndexIfNeeded(): Uint32Array {
    const index = this.#index as Uint32Array;
    if (this.count * 4 <= index.length) return index;
    this.#index = new Uint32Array(index.length * 2);
    for (let slot = 0; slot < index.length; slot += 2) {
      if (index[slot + 1]) insertIntoIndex(this.#index, index[slot] as number, index[slot + 1] as number);
    }
    return this.#index;
  }

  #getStart(id: number): number {
    return this.#starts[id] as number;
  }

  #slice(start: number, end: number): Buffer {
    return Buffer.from(this.#bytes.buffer, this.#bytes.byteOffset + start, end - start);
  }
}

function insertIntoIndex(index: Uint32Array, hash: number, id: number): void {
  let slot = (hash << 1) & (index.length - 1);
  while (index[slot + 1] !== 0) slot = (slot + 2) & (index.length - 1);
  index[slot] = hash;
  index[slot + 1] = id;
}

/** FNV-1a from a secret start, with its high bits folded into the low ones that choose a slot. */
function hashBytes(bytes: Uint8Array, start: number, end: number): number {
  let hash = HASH_SEED | 0;
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ (bytes[at] as number), 16_777_619);
  return (hash ^ (hash >>> 15)) >>> 0;
}

/** Matches `needle` in UTF-8 that was read as Latin-1. */
function createBytePattern(needle: string): RegExp {
  const escapeBytes = (text: string): string => Buffer.from(text).toString('hex').replace(/../g, '\\x$&');
  const eitherCase = (character: string): string => {
    const [lower, upper] = [escapeBytes(character.toLowerCase()), escapeBytes(character.toUpperCase())];
    return lower === upper ? lower : `(?:${lower}|${upper})`;
  };
  return new RegExp([...needle.replaceAll('\n', ' ')].map(eitherCase).join(''), 'g');
}
