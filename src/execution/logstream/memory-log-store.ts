import { Topics } from '../../lib/db/topics.ts';
import { KiB } from '../../lib/units.ts';
import type { LogState, LogStore, SweepPolicy } from './log-store.ts';
import { sweepStreams } from './sweep.ts';

/** A notification says only that a stream has changed. */
const NO_PAYLOAD = '';
/** Writes are copied into pages of up to this size, so many tiny writes do not each cost a buffer. */
const PAGE_SIZE = 64 * KiB;

/** Keeps log streams in this process's memory. They are lost when it exits. */
export class MemoryLogStore implements LogStore {
  readonly #streams = new Map<string, { state: LogState; readonly pages: Buffer[] }>();
  readonly #topics = new Topics();

  async create(streams: readonly LogState[]): Promise<void> {
    for (const state of streams) this.#streams.set(state.id, { state, pages: [] });
  }

  async getState(id: string): Promise<LogState | undefined> {
    return this.#streams.get(id)?.state;
  }

  async append(id: string, offset: number, data: Uint8Array, now: number): Promise<boolean> {
    const stream = this.#streams.get(id);
    if (stream?.state.length !== offset || stream.state.finished) return false;
    for (let copied = 0; copied < data.length; ) {
      const index = Math.floor((offset + copied) / PAGE_SIZE);
      const used = (offset + copied) % PAGE_SIZE;
      const piece = data.subarray(copied, copied + PAGE_SIZE - used);
      const page = growPage(stream.pages[index], used + piece.length);
      page.set(piece, used);
      stream.pages[index] = page;
      copied += piece.length;
    }
    this.#update(id, () => ({ length: offset + data.length, changedAt: now }));
    return true;
  }

  /** Reads no further than the end of the page that holds `start`, since `LogStore` allows a short read. */
  async read(id: string, start: number, end: number): Promise<Uint8Array> {
    const page = this.#streams.get(id)?.pages[Math.floor(start / PAGE_SIZE)] ?? Buffer.alloc(0);
    return page.subarray(start % PAGE_SIZE, (start % PAGE_SIZE) + end - start);
  }

  async finish(ids: readonly string[], now: number): Promise<void> {
    for (const id of ids) this.#update(id, ({ finished }) => (finished ? {} : { finished: true, changedAt: now }));
  }

  async adjustReaderCount(id: string, change: 1 | -1): Promise<void> {
    this.#update(id, ({ readers }) => ({ readers: readers + change }));
  }

  sweep(policy: SweepPolicy): Promise<number> {
    const streams = Array.from(this.#streams.values(), ({ state }) => state);
    return sweepStreams(streams, policy, async (ids) => {
      for (const id of ids) if (this.#streams.delete(id)) this.#topics.publish(id, NO_PAYLOAD);
    });
  }

  subscribe(id: string, listener: () => void): Disposable {
    return this.#topics.subscribe(id, listener);
  }

  #update(id: string, changes: (state: LogState) => Partial<LogState>): void {
    const stream = this.#streams.get(id);
    if (stream) stream.state = { ...stream.state, ...changes(stream.state) };
    this.#topics.publish(id, NO_PAYLOAD);
  }
}

/** Returns a page with room for `size` bytes. Pages grow by doubling, so a short stream does not take a whole one. */
function growPage(page: Buffer | undefined, size: number): Buffer {
  if (page && page.length >= size) return page;
  const larger = Buffer.alloc(Math.min(PAGE_SIZE, 2 * size));
  page?.copy(larger);
  return larger;
}
