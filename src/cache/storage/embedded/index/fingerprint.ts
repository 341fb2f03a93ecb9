import { indexedLength } from '../keys.ts';

/** The 96 bits that stand for a key in the index. Among 2^32 keys, a look-up meets another's once in 2^64. */
export interface Fingerprint {
  readonly a: number;
  readonly b: number;
  readonly c: number;
}

export const SEED_LENGTH = 8;
const FINAL_ROUNDS = 3;

/**
 * Computes fingerprints with HalfSipHash-1-3, finalized once more for a third word. Clients choose the keys, so the
 * hash has a secret seed: without it, nobody can make keys that share a fingerprint or crowd one part of the table.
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

  fingerprint(key: Uint8Array): Fingerprint {
    const length = indexedLength(key);
    const words = (length >> 2) + 1;
    let v0 = this.#k0;
    let v1 = this.#k1 ^ 0xee;
    let v2 = this.#k0 ^ 0x6c796765;
    let v3 = this.#k1 ^ 0x74656462;
    let a = 0;
    let b = 0;
    // One loop runs a round for each word of the key and then the final rounds, so that the state stays in registers.
    for (let round = 0; round < words + 3 * FINAL_ROUNDS; round++) {
      const word = round < words ? readWord(key, round << 2, length) : 0;
      if (round === words) v2 ^= 0xee;
      else if (round === words + FINAL_ROUNDS) {
        a = v1 ^ v3;
        v1 ^= 0xdd;
      } else if (round === words + 2 * FINAL_ROUNDS) {
        b = v1 ^ v3;
        v1 ^= 0xcc;
      }
      v3 ^= word;
      v0 = (v0 + v1) | 0;
      v1 = rotate(v1, 5) ^ v0;
      v0 = rotate(v0, 16);
      v2 = (v2 + v3) | 0;
      v3 = rotate(v3, 8) ^ v2;
      v0 = (v0 + v3) | 0;
      v3 = rotate(v3, 7) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = rotate(v1, 13) ^ v2;
      v2 = rotate(v2, 16);
      v0 ^= word;
    }
    return { a, b, c: v1 ^ v3 };
  }
}

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}

/** Reads a little-endian word. The last one holds the bytes that are left, and the length. */
function readWord(key: Uint8Array, at: number, length: number): number {
  if (at + 4 <= length) {
    const low = (key[at] as number) | ((key[at + 1] as number) << 8);
    return low | ((key[at + 2] as number) << 16) | ((key[at + 3] as number) << 24);
  }
  let word = length << 24;
  for (let from = at; from < length; from++) word |= (key[from] as number) << (8 * (from - at));
  return word;
}
