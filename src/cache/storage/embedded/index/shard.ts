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

/* Once a table has grown, its load factor is 0.58 to 0.75, so a 32-byte slot costs 43 to 56 bytes of memory. */
const MAX_LOAD_FACTOR = 0.75;
const GROWTH_FACTOR = 1.3;
const MIN_CAPACITY = 16;

/**
 * One shard of the index: an open-addressing hash table with linear probing. It is a single typed array, so the garbage
 * collector has nothing to trace. Slots are addressed by their offset in 32-bit words. A slot is empty if its segment
 * word, which says which log file holds the value, is 0. A key is represented by its fingerprint, a hash of three
 * words: `a` has already chosen the shard, `b` chooses the slot, and `c` only helps to tell keys apart.
 */
export class IndexShard {
  #slots = allocateSlots(MIN_CAPACITY);
  /** The table's length in words. It is cached because reading the length of a view of a resizable buffer is slow. */
  #length = MIN_CAPACITY * SLOT_WORDS;
  #count = 0;

  get count(): number {
    return this.#count;
  }

  get(fingerprint: KeyFingerprint): ValueEntry | undefined {
    const at = this.#find(fingerprint);
    return this.#isEmpty(at) ? undefined : readSlotEntry(this.#slots, at);
  }

  /** Inserts or replaces an entry, and returns the one that it replaced. */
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

  /**
   * Uses backward-shift deletion: later entries move into the gap, so no deletion marker is left to lengthen probes.
   */
  delete(fingerprint: KeyFingerprint): ValueEntry | undefined {
    const slots = this.#slots;
    let gap = this.#find(fingerprint);
    if (this.#isEmpty(gap)) return undefined;
    const deleted = readSlotEntry(slots, gap);
    for (let at = this.#next(gap); !this.#isEmpty(at); at = this.#next(at)) {
      const home = this.#homeSlot(slots[at + FINGERPRINT_B] as number);
      // An entry must not move to before its home slot, where probing would not find it.
      if (this.#distance(home, at) < this.#distance(gap, at)) continue;
      copySlot(slots, at, slots, gap);
      gap = at;
    }
    slots[gap + SEGMENT_WORD] = 0;
    this.#count--;
    return deleted;
  }

  /** Grows the table, if necessary, to hold `count` entries. */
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
    // Return the old table's memory to the operating system now.
    old.buffer.resize(0);
  }

  /** Visits every entry. `visit` must not add or delete entries. */
  forEach(visit: (entry: ValueEntry, fingerprint: KeyFingerprint) => void): void {
    const slots = this.#slots;
    for (let at = 0; at < this.#length; at += SLOT_WORDS) {
      if (slots[at + SEGMENT_WORD] !== 0) visit(readSlotEntry(slots, at), readFingerprint(slots, at));
    }
  }

  /** Copies the occupied slots to the start of `target`. */
  packInto(target: Int32Array): void {
    const slots = this.#slots;
    for (let from = 0, to = 0; from < this.#length; from += SLOT_WORDS) {
      if (slots[from + SEGMENT_WORD] === 0) continue;
      copySlot(slots, from, target, to);
      to += SLOT_WORDS;
    }
  }

  /** Returns the slot that holds this fingerprint, or the empty slot where it would be inserted. */
  #find({ a, b, c }: KeyFingerprint): number {
    const slots = this.#slots;
    for (let at = this.#homeSlot(b); ; at = this.#next(at)) {
      if (slots[at + SEGMENT_WORD] === 0) return at;
      if (slots[at + FINGERPRINT_B] === b && slots[at + FINGERPRINT_A] === a && slots[at + FINGERPRINT_C] === c) {
        return at;
      }
    }
  }

  /**
   * Returns the slot where probing starts. The hash is scaled to the capacity instead of taken modulo it, which keeps
   * entries in the same order at every capacity. So growing and loading a table write memory sequentially.
   */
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
 * Allocates a table in a resizable buffer, whose pages return to the operating system as soon as it is resized to 0.
 * With ordinary buffers, the memory of the tables that a growing index discards would stay in the C heap.
 */
function allocateSlots(capacity: number): Int32Array<ArrayBuffer> {
  const bytes = capacity * SLOT_BYTES;
  return new Int32Array(new ArrayBuffer(bytes, { maxByteLength: bytes }), 0, capacity * SLOT_WORDS);
}
