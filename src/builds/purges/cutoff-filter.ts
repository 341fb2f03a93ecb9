import { hashFnv1a } from '../../lib/fnv.ts';
import { SECOND } from '../../lib/units.ts';

/** The table takes 16 MiB. With 400,000 names in it, about 1% of other names are false positives. */
const CELL_COUNT = 2 ** 22;
const PROBES = 4;
const MAX_CELL = 2 ** 32 - 1;

/**
 * A Bloom filter of rule names whose cells hold times instead of bits. It never misses a rule that was added, and its
 * size is fixed. A result that was written after the cutoffs in its cells is never a false positive.
 */
export class CutoffFilter {
  /** Each cell is the latest cutoff of the names that map to it, in seconds and rounded up, or 0 if there are none. */
  readonly #cells = new Uint32Array(CELL_COUNT);

  add(name: string, cutoff: number): void {
    const seconds = Math.min(MAX_CELL, Math.floor(cutoff / SECOND) + 1);
    const hash = hashFnv1a(name);
    for (let probe = 0; probe < PROBES; probe++) {
      const cell = chooseCell(hash, probe);
      this.#cells[cell] = Math.max(this.#cells[cell] as number, seconds);
    }
  }

  /** Returns false only if no rule with this name covers a result that was written at `writtenAt`. */
  mayCover(name: string, writtenAt: number): boolean {
    const seconds = Math.min(MAX_CELL, Math.max(1, writtenAt / SECOND));
    const hash = hashFnv1a(name);
    for (let probe = 0; probe < PROBES; probe++) {
      if ((this.#cells[chooseCell(hash, probe)] as number) < seconds) return false;
    }
    return true;
  }
}

/** Mixes the hash differently for each probe, by multiplying and folding its high bits down. */
function chooseCell(hash: number, probe: number): number {
  const seeded = hash + Math.imul(probe, 0x9e3779b9);
  const mixed = Math.imul(seeded ^ (seeded >>> 16), 0x85ebca6b);
  return (mixed ^ (mixed >>> 13)) & (CELL_COUNT - 1);
}
