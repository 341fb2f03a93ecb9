import { getIndexedLength } from '../keys.ts';

/** The 96-bit hash that represents a key in the index. With 2^32 keys, a lookup collides with probability 2^-64. */
export interface KeyFingerprint {
  readonly a: number;
  readonly b: number;
  readonly c: number;
}

export const SEED_LENGTH = 8;
const FINAL_ROUNDS = 3;

/**
 * Computes fingerprints with HalfSipHash-1-3, with one extra finalization for a third output word. Clients choose the
 * keys, so the seed is secret. Nobody who lacks the seed can craft keys that collide, or that crowd one part of
 * the index.
 */
export class Fingerprinter {
  readonly seed: Buffer;
  readonly #k0: number;
  readonly #k1: number;

  constructor(seed: Buffer) {
    this.seed = seed;
    this.#k0 = seed.readInt32LE(0);
    this.#k1 = seed.readInt32LE(4);
  }

  /**
   * Fingerprints the key between `start` and `end` in `bytes`. The size at the end of a blob's or a chunk manifest's
   * key is left out, so that the HTTP cache, whose clients send no size, can find a blob by its hash alone.
   */
  fingerprint(bytes: Uint8Array, start: number, end: number): KeyFingerprint {
    const length = getIndexedLength(bytes, start, end);
    const wholeEnd = start + (length & ~3);
    // The constants are HalfSipHash's own for a 64-bit output, except 0xcc, which separates the third output word.
    let v0 = this.#k0;
    let v1 = this.#k1 ^ 0xee;
    let v2 = this.#k0 ^ 0x6c796765;
    let v3 = this.#k1 ^ 0x74656462;
    // The SipHash round is deliberately repeated in both loops. A shared function would move the state out of local
    // variables and into memory, and this is the hot path of every lookup.
    for (let at = start; at <= wholeEnd; at += 4) {
      const word = at < wholeEnd ? readWord(bytes, at) : readLastWord(bytes, at, length);
      v3 ^= word;
      v0 = (v0 + v1) | 0;
      v1 = rotateLeft(v1, 5) ^ v0;
      v2 = (v2 + v3) | 0;
      v3 = rotateLeft(v3, 8) ^ v2;
      v0 = (rotateLeft(v0, 16) + v3) | 0;
      v3 = rotateLeft(v3, 7) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = rotateLeft(v1, 13) ^ v2;
      v2 = rotateLeft(v2, 16);
      v0 ^= word;
    }
    v2 ^= 0xee;
    let a = 0;
    let b = 0;
    let c = 0;
    for (let output = 0; output < 3; output++) {
      for (let round = 0; round < FINAL_ROUNDS; round++) {
        v0 = (v0 + v1) | 0;
        v1 = rotateLeft(v1, 5) ^ v0;
        v2 = (v2 + v3) | 0;
        v3 = rotateLeft(v3, 8) ^ v2;
        v0 = (rotateLeft(v0, 16) + v3) | 0;
        v3 = rotateLeft(v3, 7) ^ v0;
        v2 = (v2 + v1) | 0;
        v1 = rotateLeft(v1, 13) ^ v2;
        v2 = rotateLeft(v2, 16);
      }
      // Each output word is shifted in from the right, so that `a`, `b` and `c` end up holding the three in order.
      a = b;
      b = c;
      c = v1 ^ v3;
      v1 ^= output === 0 ? 0xdd : 0xcc;
    }
    return { a, b, c };
  }
}

function rotateLeft(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

function readWord(bytes: Uint8Array, at: number): number {
  const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
  return low | ((bytes[at + 2] as number) << 16) | ((bytes[at + 3] as number) << 24);
}

/** Returns SipHash's final word: the remaining 0 to 3 bytes, with the length in the top byte. */
function readLastWord(bytes: Uint8Array, at: number, length: number): number {
  let word = length << 24;
  for (let i = 0; i < (length & 3); i++) word |= (bytes[at + i] as number) << (8 * i);
  return word;
}
