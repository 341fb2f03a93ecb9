import type { Http2Stream } from './stream.ts';

/**
 * A connection's open streams, by id. It uses a plain object instead of a `Map` for the garbage collector's sake. A
 * `Map` that gains and loses an entry with every call is constantly rehashed, and V8 links each discarded table to its
 * successor. Once one table is in the old generation, that chain gets later streams promoted, with all that they hold.
 */
export class StreamTable {
  readonly #byId: Record<number, Http2Stream> = Object.create(null);
  #size = 0;

  constructor() {
    // Setting one very large index makes V8 store the entries as a hash table from the start, not as a growing array.
    this.#byId[2 ** 31] = undefined as never;
    delete this.#byId[2 ** 31];
  }

  get size(): number {
    return this.#size;
  }

  get(id: number): Http2Stream | undefined {
    return this.#byId[id];
  }

  add(stream: Http2Stream): void {
    this.#byId[stream.id] = stream;
    this.#size++;
  }

  delete({ id }: Http2Stream): void {
    if (this.#byId[id] === undefined) return;
    delete this.#byId[id];
    this.#size--;
  }

  /** Returns a copy, so the caller may delete streams while it iterates. */
  values(): Http2Stream[] {
    return Object.values(this.#byId);
  }
}
