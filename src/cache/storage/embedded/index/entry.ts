import type { KeyFingerprint } from './fingerprint.ts';

/** A byte position in the log. Segments are numbered from 1. */
export interface LogPosition {
  readonly segment: number;
  readonly offset: number;
}

/** A value's entry in the index. Its position is that of the value's log record. */
export interface ValueEntry extends LogPosition {
  readonly keyLength: number;
  /** The size of the value in bytes, not that of its record. */
  readonly size: number;
  /** Whether the value is in a file of its own, which the record only names. */
  readonly isFile: boolean;
  /** The time of the last access, in milliseconds since the Unix epoch. */
  readonly accessTime: number;
}

export function isSamePosition(a: LogPosition | undefined, b: LogPosition): boolean {
  return a?.segment === b.segment && a.offset === b.offset;
}

/*
 * In memory and in the index's checkpoint file, an entry and its key's 96-bit hash (the fingerprint) take a slot of
 * eight 32-bit words. The size and the access time have 44 bits each. Their low 32 bits have a word each, and the rest
 * is in the packed word:
 *
 *   bit 31      whether the value is a file
 *   bits 24-30  the key's length
 *   bits 12-23  the top 12 bits of the access time
 *   bits 0-11   the top 12 bits of the size
 */

export const SLOT_WORDS = 8;
export const SLOT_BYTES = 4 * SLOT_WORDS;
export const MAX_VALUE_SIZE = 2 ** 44 - 1;

/* These are the positions of the words within a slot. Below, `at` is the index of a slot's first word in `slots`. */
export const FINGERPRINT_A = 0;
export const FINGERPRINT_B = 1;
export const FINGERPRINT_C = 2;
/** This word is 0 in an empty slot. */
export const SEGMENT_WORD = 3;
const OFFSET_WORD = 4;
const SIZE_WORD = 5;
const ACCESS_TIME_WORD = 6;
const PACKED_WORD = 7;

const WORD_RANGE = 2 ** 32;

export function readSlotEntry(slots: Int32Array, at: number): ValueEntry {
  const packed = slots[at + PACKED_WORD] as number;
  return {
    segment: slots[at + SEGMENT_WORD] as number,
    offset: slots[at + OFFSET_WORD] as number,
    keyLength: (packed >> 24) & 0x7f,
    size: (packed & 0xfff) * WORD_RANGE + ((slots[at + SIZE_WORD] as number) >>> 0),
    isFile: packed < 0,
    accessTime: ((packed >> 12) & 0xfff) * WORD_RANGE + ((slots[at + ACCESS_TIME_WORD] as number) >>> 0),
  };
}

export function writeSlotEntry(slots: Int32Array, at: number, { a, b, c }: KeyFingerprint, entry: ValueEntry): void {
  slots[at + FINGERPRINT_A] = a;
  slots[at + FINGERPRINT_B] = b;
  slots[at + FINGERPRINT_C] = c;
  slots[at + SEGMENT_WORD] = entry.segment;
  slots[at + OFFSET_WORD] = entry.offset;
  // Storing into an Int32Array keeps a number's low 32 bits, and `|` and `<<` drop the fraction of a quotient.
  slots[at + SIZE_WORD] = entry.size;
  slots[at + PACKED_WORD] = (entry.isFile ? 1 << 31 : 0) | (entry.keyLength << 24) | (entry.size / WORD_RANGE);
  writeAccessTime(slots, at, entry.accessTime);
}

export function writeAccessTime(slots: Int32Array, at: number, accessTime: number): void {
  slots[at + ACCESS_TIME_WORD] = accessTime;
  slots[at + PACKED_WORD] = ((slots[at + PACKED_WORD] as number) & ~0xfff000) | ((accessTime / WORD_RANGE) << 12);
}

export function readFingerprint(slots: Int32Array, at: number): KeyFingerprint {
  return {
    a: slots[at + FINGERPRINT_A] as number,
    b: slots[at + FINGERPRINT_B] as number,
    c: slots[at + FINGERPRINT_C] as number,
  };
}

export function copySlot(source: Int32Array, from: number, target: Int32Array, to: number): void {
  for (let word = 0; word < SLOT_WORDS; word++) target[to + word] = source[from + word] as number;
}
