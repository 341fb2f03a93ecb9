import { randomInt } from 'node:crypto';
import { forEachRangeYielding } from '../../lib/async/yield.ts';
import { asBuffer, copyBytes } from '../../lib/bytes.ts';

const NEWLINE = 10;
const HASH_SEED = randomInt(2 ** 32);
const FNV_PRIME = 16_777_619;

/** How much of a string a search matched. Each level implies those below it. */
export const TextMatch = { PART: 1, START: 2, WHOLE: 3 } as const;

/** Returns `array` if it has at least `length` elements, or else a copy that does and is at least twice as long. */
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
 * Interns strings as numeric ids, where 0 is the empty string. All strings are in one buffer, each followed by a
 * newline. So they add no work for the garbage collector, and one regular expression can search many at once.
 */
export class TextPool {
  /** The number of strings, including the empty one. */
  count: number;
  #bytes: Buffer;
  /** The offset of each string in `#bytes`, followed by the offset at which the next would start. */
  #starts: Uint32Array;
  /** An open-addressing hash table of (hash, id) pairs, at most half full. Only `intern` and `find` need it. */
  #index: Uint32Array | undefined;

  /** By default the pool holds only the empty string, which is stored as one newline. */
  constructor(bytes: Uint8Array = Uint8Array.of(NEWLINE), starts: Uint32Array = Uint32Array.of(0, 1)) {
    this.count = starts.length - 1;
    this.#bytes = asBuffer(bytes);
    this.#starts = starts;
  }

  /** The pool's contents without spare capacity, from which the constructor can restore it. */
  get parts(): [bytes: Uint8Array, starts: Uint32Array] {
    return [this.#bytes.subarray(0, this.#getStart(this.count)), this.#starts.subarray(0, this.count + 1)];
  }

  get byteLength(): number {
    return this.#bytes.length + this.#starts.byteLength + (this.#index?.byteLength ?? 0);
  }

  get(id: number): string {
    return this.#bytes.toString(undefined, this.#getStart(id), this.#getStart(id + 1) - 1);
  }

  /** Builds the hash table without blocking the thread. Otherwise the first `intern` or `find` builds it in one step. */
  async buildIndex(): Promise<void> {
    if (this.#index) return;
    const index = this.#createIndex();
    await forEachRangeYielding(this.count, (start, end) => this.#fillIndex(index, start, end));
    this.#index ??= index;
  }

  dropIndex(): void {
    this.#index = undefined;
  }

  /** Returns the id of the string in `source` from `start` to `end`, or 0 if it is not in the pool. */
  find(source: Uint8Array, start: number, end: number, hash = hashBytes(source, start, end)): number {
    this.#index ??= this.#fillIndex(this.#createIndex(), 0, this.count);
    const index = this.#index;
    for (let slot = (hash << 1) & (index.length - 1); ; slot = (slot + 2) & (index.length - 1)) {
      const id = index[slot + 1] as number;
      if (id === 0) return 0;
      if (index[slot] === hash && this.equals(id, source, start, end)) return id;
    }
  }

  /** Whether the string with this id is the one in `source` from `start` to `end`. */
  equals(id: number, source: Uint8Array, start: number, end: number): boolean {
    if (this.#getStart(id + 1) - 1 - this.#getStart(id) !== end - start) return false;
    const bytes = this.#bytes;
    // Adding `shift` turns an offset in `source` into the matching offset in the pool.
    const shift = this.#getStart(id) - start;
    // Paths and flags tend to differ near their ends.
    let at = end - 1;
    while (at >= start && source[at] === bytes[at + shift]) at--;
    return at < start;
  }

  /** Returns the id of the string in `source` from `start` to `end`, adding it to the pool if it is new. */
  intern(source: Uint8Array, start = 0, end = source.length): number {
    if (start >= end) return 0;
    const hash = hashBytes(source, start, end);
    const known = this.find(source, start, end, hash);
    if (known !== 0) return known;
    const id = this.count++;
    const at = this.#getStart(id);
    const next = at + end - start + 1;
    if (next > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(next, 2 * this.#bytes.length));
      larger.set(this.#bytes);
      this.#bytes = larger;
    }
    copyBytes(source, start, end, this.#bytes, at);
    this.#bytes[next - 1] = NEWLINE;
    this.#starts = ensureCapacity(this.#starts, id + 2);
    this.#starts[id + 1] = next;
    insertIntoIndex(this.#growIndexIfNeeded(), hash, id);
    return id;
  }

  /** Returns an array, indexed by id, with the `TextMatch` of each string that contains `needle`. Case is ignored. */
  async search(needle: string): Promise<Uint8Array> {
    const found = new Uint8Array(this.count);
    const pattern = createBytePattern(needle);
    const needleBytes = Buffer.byteLength(needle);
    await forEachRangeYielding(found.length, (first, last) => {
      const base = this.#getStart(first);
      const block = this.#bytes.toString('latin1', base, this.#getStart(last));
      pattern.lastIndex = 0;
      for (let id = first; pattern.test(block); id++) {
        // Find the string in which the match ended, mark it, and resume the search at the next string.
        while (this.#getStart(id + 1) - base < pattern.lastIndex) id++;
        const end = base + pattern.lastIndex;
        const next = this.#getStart(id + 1);
        if (end - needleBytes !== this.#getStart(id)) found[id] = TextMatch.PART;
        else found[id] = end === next - 1 ? TextMatch.WHOLE : TextMatch.START;
        pattern.lastIndex = next - base;
      }
    });
    return found;
  }

  /** Each slot takes two elements, and at most half of the slots are used. The length must be a power of two. */
  #createIndex(): Uint32Array {
    return new Uint32Array(2 ** Math.ceil(Math.log2(this.count * 4 + 16)));
  }

  #fillIndex(index: Uint32Array, firstId: number, endId: number): Uint32Array {
    for (let id = Math.max(1, firstId); id < endId; id++) {
      insertIntoIndex(index, hashBytes(this.#bytes, this.#getStart(id), this.#getStart(id + 1) - 1), id);
    }
    return index;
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
}

function insertIntoIndex(index: Uint32Array, hash: number, id: number): void {
  let slot = (hash << 1) & (index.length - 1);
  while (index[slot + 1] !== 0) slot = (slot + 2) & (index.length - 1);
  index[slot] = hash;
  index[slot + 1] = id;
}

/**
 * Computes FNV-1a from a random seed, so that a client cannot predict collisions. The last step mixes the high bits
 * into the low ones, which choose the slot.
 */
function hashBytes(bytes: Uint8Array, start: number, end: number): number {
  let hash = HASH_SEED | 0;
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ (bytes[at] as number), FNV_PRIME);
  return (hash ^ (hash >>> 15)) >>> 0;
}

/** Builds a case-insensitive pattern that matches the UTF-8 bytes of `needle` in text that was decoded as Latin-1. */
function createBytePattern(needle: string): RegExp {
  const escapeBytes = (text: string): string => Buffer.from(text).toString('hex').replace(/../g, '\\x$&');
  const eitherCase = (character: string): string => {
    const lower = escapeBytes(character.toLowerCase());
    const upper = escapeBytes(character.toUpperCase());
    return lower === upper ? lower : `(?:${lower}|${upper})`;
  };
  // A newline separates the pool's strings, so the pattern must not match one.
  return new RegExp([...needle.replaceAll('\n', ' ')].map(eitherCase).join(''), 'g');
}
