import type { Http2Stream } from './stream.ts';

/**
 * A connection's open streams, by id. This is not a `Map`, because a `Map` that gains and loses an entry with every call
 * is rebuilt all the time, and V8 links each table that it discards to the next. Once one of those is in the old
 * generation, every later stream is promoted with all that it holds.
 */
export class StreamTable {
  readonly #byId: Record<number, Http2Stream> = Object.create(null);
  #size = 0;

  constructor() {
    // One very large index makes V8 keep the entries as a hash table from the start, and not as a growing array.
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

  /** Returns a copy, so streams may be deleted while it is read. */
  values(): Http2Stream[] {
    return Object.values(this.#byId);
  }
}
