import { getHeapSpaceStatistics, getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MiB } from '../units.ts';

const CHECK_INTERVAL_MS = 20;
const MIN_HEADROOM = 32 * MiB;
/** A collection's time grows with the heap, so a large heap is collected less often. */
const HEADROOM_PER_HEAP_BYTE = 0.5;

/**
 * Bounds the garbage that a thread holds while it works. V8's own setting for this is shared by the whole process, where
 * it suits the serving thread's small heap, and would let a large heap triple between collections.
 */
export class GarbageLimit {
  readonly #collect: () => void;
  #limit = measureMemory().total + MIN_HEADROOM;
  #activeCount = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor() {
    // The flag gives `gc` only to contexts that are created afterwards.
    setFlagsFromString('--expose-gc');
    this.#collect = runInNewContext('gc');
  }

  async during<T>(work: () => Promise<T>): Promise<T> {
    if (this.#activeCount++ === 0) this.#timer = setInterval(() => this.#check(), CHECK_INTERVAL_MS);
    try {
      return await work();
    } finally {
      if (--this.#activeCount === 0) {
        clearInterval(this.#timer);
        // What the work held is garbage now, although the memory in use has not grown. The result is sent first.
        if (measureMemory().total > 2 * MIN_HEADROOM) setImmediate(() => this.#collectNow());
      }
    }
  }

  #check(): void {
    if (measureMemory().total > this.#limit) this.#collectNow();
  }

  #collectNow(): void {
    this.#collect();
    const { heap, total } = measureMemory();
    this.#limit = total + Math.max(MIN_HEADROOM, HEADROOM_PER_HEAP_BYTE * heap);
  }
}

function measureMemory(): { heap: number; total: number } {
  const { used_heap_size: used, external_memory: buffers } = getHeapStatistics();
  // The young generation has a fixed size, and V8 collects it cheaply by itself.
  const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
  const heap = used - (young?.space_used_size ?? 0);
  return { heap, total: heap + buffers };
}
