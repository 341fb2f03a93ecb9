import type { Fingerprint } from './fingerprint.ts';

/** A place in the log. Segments are numbered from 1. */
export interface Position {
  readonly segment: number;
  readonly offset: number;
}

/** What the index knows of one value. Its position is that of the value's record. */
export interface Entry extends Position {
  readonly keyLength: number;
  readonly size: number;
  /** Whether the record only names a file, which holds the value. */
  readonly isFile: boolean;
  /** The time of its last use, in milliseconds since the Unix epoch. */
  readonly usedAt: number;
}

export function isSamePosition(a: Position | undefined, b: Position): boolean {
  return a?.segment === b.segment && a.offset === b.offset;
}

/*
 * In memory and in a checkpoint, an entry and its fingerprint fill a slot of eight 32-bit words. The size and the time
 * have 44 bits each, of which the top 12 are in the word PACKED with the key's length and the file flag.
 */

export const SLOT_WORDS = 8;
export const SLOT_BYTES = 4 * SLOT_WORDS;
export const MAX_VALUE_SIZE = 2 ** 44 - 1;

export const FINGERPRINT_A = 0;
export const FINGERPRINT_B = 1;
export const FINGERPRINT_C = 2;
/** This word is 0 in an empty slot. */
export const SEGMENT = 3;
const OFFSET = 4;
const SIZE = 5;
const USED_AT = 6;
const PACKED = 7;

const WORD = 2 ** 32;

export function readEntry(slots: Int32Array, at: number): Entry {
  const packed = slots[at + PACKED] as number;
  return {
    segment: slots[at + SEGMENT] as number,
    offset: slots[at + OFFSET] as number,
    keyLength: (packed >> 24) & 0x7f,
    size: (packed & 0xfff) * WORD + ((slots[at + SIZE] as number) >>> 0),
    isFile: packed < 0,
    usedAt: ((packed >> 12) & 0xfff) * WORD + ((slots[at + USED_AT] as number) >>> 0),
  };
}

export function writeEntry(slots: Int32Array, at: number, { a, b, c }: Fingerprint, entry: Entry): void {
  slots[at + FINGERPRINT_A] = a;
  slots[at + FINGERPRINT_B] = b;
  slots[at + FINGERPRINT_C] = c;
  slots[at + SEGMENT] = entry.segment;
  slots[at + OFFSET] = entry.offset;
  slots[at + SIZE] = entry.size;
  slots[at + PACKED] = (entry.isFile ? 1 << 31 : 0) | (entry.keyLength << 24) | (entry.size / WORD);
  writeUsedAt(slots, at, entry.usedAt);
}

export function writeUsedAt(slots: Int32Array, at: number, usedAt: number): void {
  slots[at + USED_AT] = usedAt;
  slots[at + PACKED] = ((slots[at + PACKED] as number) & ~0xfff000) | ((usedAt / WORD) << 12);
}

export function readFingerprint(slots: Int32Array, at: number): Fingerprint {
  return {
    a: slots[at + FINGERPRINT_A] as number,
    b: slots[at + FINGERPRINT_B] as number,
    c: slots[at + FINGERPRINT_C] as number,
  };
}

export function copySlot(source: Int32Array, from: number, target: Int32Array, to: number): void {
  for (let word = 0; word < SLOT_WORDS; word++) target[to + word] = source[from + word] as number;
}
