import {
  copySlot,
  FINGERPRINT_A,
  FINGERPRINT_B,
  FINGERPRINT_C,
  readFingerprint,
  readSlotEntry,
  SEGMENT_WORD,
  SLOT_BYTES,
  SLOT_WORDS,
  type ValueEntry,
  writeAccessTime,
  writeSlotEntry,
} from './entry.ts';
import type { KeyFingerprint } from './fingerprint.ts';

/* A table is between 0.58 and 0.75 full, so a value costs 43 to 56 bytes of memory. */
const MAX_LOAD_FACTOR = 0.75;
const GROWTH_FACTOR = 1.3;
const MIN_CAPACITY = 16;

/**
 * One part of the index: an open-addressed hash table with linear probing, in one typed array. The garbage collector has
 * nothing to trace in it, and a look-up usually touches one cache line.
 */
export class IndexShard {
  #slots = allocateSlots(MIN_CAPACITY);
  /** The table's length in words is kept here, because asking a resizable array for it is slow. */
  #length = MIN_CAPACITY * SLOT_WORDS;
  #count = 0;

  get count(): number {
    return this.#count;
  }

  get(fingerprint: KeyFingerprint): ValueEntry | undefined {
    const at = this.#find(fingerprint);
    return this.#isEmpty(at) ? undefined : readSlotEntry(this.#slots, at);
  }

  /** Returns the entry that this one replaced. */
  set(fingerprint: KeyFingerprint, entry: ValueEntry): ValueEntry | undefined {
    this.reserve(this.#count + 1);
    const at = this.#find(fingerprint);
    const replaced = this.#isEmpty(at) ? undefined : readSlotEntry(this.#slots, at);
    if (!replaced) this.#count++;
    writeSlotEntry(this.#slots, at, fingerprint, entry);
    return replaced;
  }

  setAccessTime(fingerprint: KeyFingerprint, accessTime: number): void {
    const at = this.#find(fingerprint);
    if (!this.#isEmpty(at)) writeAccessTime(this.#slots, at, accessTime);
  }

  /** Moves later entries back into the gap, so that no marker is left to lengthen probes. */
  delete(fingerprint: KeyFingerprint): ValueEntry | undefined {
    const slots = this.#slots;
    let gap = this.#find(fingerprint);
    if (this.#isEmpty(gap)) return undefined;
    const deleted = readSlotEntry(slots, gap);
    for (let at = this.#next(gap); !this.#isEmpty(at); at = this.#next(at)) {
      const home = this.#homeSlot(slots[at + FINGERPRINT_B] as number);
      if (this.#distance(home, at) < this.#distance(gap, at)) continue;
      copySlot(slots, at, slots, gap);
      gap = at;
    }
    slots[gap + SEGMENT_WORD] = 0;
    this.#count--;
    return deleted;
  }

  /** Grows the table, if need be, to hold `count` entries. */
  reserve(count: number): void {
    const oldLength = this.#length;
    const capacity = oldLength / SLOT_WORDS;
    if (count <= capacity * MAX_LOAD_FACTOR) return;
    const old = this.#slots;
    this.#slots = allocateSlots(Math.ceil(Math.max(capacity * GROWTH_FACTOR, count / MAX_LOAD_FACTOR)));
    this.#length = this.#slots.length;
    for (let at = 0; at < oldLength; at += SLOT_WORDS) {
      if (old[at + SEGMENT_WORD] !== 0) copySlot(old, at, this.#slots, this.#find(readFingerprint(old, at)));
    }
    old.buffer.resize(0);
  }

  /** `visit` must not add or delete entries. */
  forEach(visit: (entry: ValueEntry, fingerprint: KeyFingerprint) => void): void {
    const slots = this.#slots;
    for (let at = 0; at < this.#length; at += SLOT_WORDS) {
      if (slots[at + SEGMENT_WORD] !== 0) visit(readSlotEntry(slots, at), readFingerprint(slots, at));
    }
  }

  /** Copies the slots that are in use to the start of `target`. */
  packInto(target: Int32Array): void {
    const slots = this.#slots;
    for (let from = 0, to = 0; from < this.#length; from += SLOT_WORDS) {
      if (slots[from + SEGMENT_WORD] === 0) continue;
      copySlot(slots, from, target, to);
      to += SLOT_WORDS;
    }
  }

  /** Returns the slot that has this fingerprint, or else the empty slot where it belongs. */
  #find({ a, b, c }: KeyFingerprint): number {
    const slots = this.#slots;
    for (let at = this.#homeSlot(b); ; at = this.#next(at)) {
      if (slots[at + SEGMENT_WORD] === 0) return at;
      if (slots[at + FINGERPRINT_B] === b && slots[at + FINGERPRINT_A] === a && slots[at + FINGERPRINT_C] === c) {
        return at;
      }
    }
  }

  /** Scaling the hash keeps entries in one order at every capacity, so growing and loading write memory in sequence. */
  #homeSlot(hash: number): number {
    return (((hash >>> 0) * (this.#length / SLOT_WORDS / 2 ** 32)) | 0) * SLOT_WORDS;
  }

  #next(at: number): number {
    return at + SLOT_WORDS === this.#length ? 0 : at + SLOT_WORDS;
  }

  #distance(from: number, to: number): number {
    return to >= from ? to - from : to - from + this.#length;
  }

  #isEmpty(at: number): boolean {
    return this.#slots[at + SEGMENT_WORD] === 0;
  }
}

/**
 * A resizable buffer has pages of its own, which go back to the system as soon as it is emptied. With ordinary buffers,
 * the tables that a growing index leaves behind would hold a third as much memory again in the C heap.
 */
function allocateSlots(capacity: number): Int32Array<ArrayBuffer> {
  const bytes = capacity * SLOT_BYTES;
  return new Int32Array(new ArrayBuffer(bytes, { maxByteLength: bytes }), 0, capacity * SLOT_WORDS);
}
