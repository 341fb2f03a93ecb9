import type { Http2Stream } from './stream.ts';

/**
 * A connection's open streams, by id. It uses a plain object instead of a `Map` for the garbage collector's sake. A
 * `Map` that gains and loses an entry with every call is constantly rehashed, and V8 links each discarded table to its
 * successor. Once one table is in the old generation, that chain gets later streams promoted, with all that they hold.
 */
export class StreamTable {
  readonly #byId: Record<number, Http2Stream> = Object.create(null);
  /** The same streams, unordered. Listing the object's values would sort them, which takes milliseconds if many. */
  readonly #list: Http2Stream[] = [];

  constructor() {
    // Setting one very large index makes V8 store the entries as a hash table from the start, not as a growing array.
    this.#byId[2 ** 31] = undefined as never;
    delete this.#byId[2 ** 31];
  }

  get size(): number {
    return this.#list.length;
  }

  get(id: number): Http2Stream | undefined {
    return this.#byId[id];
  }

  add(stream: Http2Stream): void {
    this.#byId[stream.id] = stream;
    stream.tableIndex = this.#list.push(stream) - 1;
  }

  delete({ id, tableIndex }: Http2Stream): void {
    if (this.#byId[id] === undefined) return;
    delete this.#byId[id];
    const last = this.#list.pop() as Http2Stream;
    if (last.id === id) return;
    this.#list[tableIndex] = last;
    last.tableIndex = tableIndex;
  }

  /** Returns at most `max` of the streams, as a copy, so the caller may delete streams while it iterates. */
  values(max = Number.POSITIVE_INFINITY): Http2Stream[] {
    return this.#list.slice(0, max);
  }
}
