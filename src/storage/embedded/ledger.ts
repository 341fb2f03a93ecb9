import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs';

/** One of the processes that have a store open together. The first, at place 0, holds the folder's lock. */
export interface Sharing {
  readonly place: number;
  readonly count: number;
}

export interface Claims {
  readonly bytes: number;
  readonly inIndex: number;
}

const [RUN, BYTES, IN_INDEX, COLUMNS] = [0, 1, 2, 3];

/**
 * A small file in which each process notes its run, and the space that its writes hold and the catalog does not count yet.
 * It means nothing after a stop, so it is never synced.
 */
export class Ledger implements Disposable {
  /** That of the process which had this place before and died, or 0. */
  readonly earlierRun: number;
  readonly #fd: number;
  readonly #rows: Float64Array;
  readonly #own: Float64Array;
  readonly #place: number;

  constructor(path: string, { place, count }: Sharing, run: number) {
    this.#fd = openSync(path, constants.O_RDWR | constants.O_CREAT | (place === 0 ? constants.O_TRUNC : 0), 0o600);
    this.#rows = new Float64Array(count * COLUMNS);
    this.#own = Float64Array.of(run, 0, 0);
    this.#place = place;
    this.others();
    this.earlierRun = this.#rows[place * COLUMNS + RUN] ?? 0;
    this.note({ bytes: 0, inIndex: 0 });
  }

  note({ bytes, inIndex }: Claims): void {
    [this.#own[BYTES], this.#own[IN_INDEX]] = [bytes, inIndex];
    writeSync(this.#fd, this.#own, 0, this.#own.byteLength, this.#place * this.#own.byteLength);
  }

  others(): Claims {
    readSync(this.#fd, this.#rows, 0, this.#rows.byteLength, 0);
    const sum = (column: number): number =>
      this.#rows.reduce(
        (total, value, at) =>
          at % COLUMNS === column && at !== this.#place * COLUMNS + column ? total + value : total,
        0,
      );
    return { bytes: sum(BYTES), inIndex: sum(IN_INDEX) };
  }

  [Symbol.dispose](): void {
    closeSync(this.#fd);
  }
}
