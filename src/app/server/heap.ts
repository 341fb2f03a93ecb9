import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { MiB, SECOND } from '../../lib/units.ts';

const HEADROOM_BYTES = 80 * MiB;
const MIN_GROWTH_PERCENT = 50;

/** Tunes V8's garbage collector. This affects the whole process, so call it only in one that does nothing but serve. */
export function tuneHeap(): void {
  // After one burst of slow calls, V8 would allocate some of every later call's objects straight in the old generation.
  // They would keep the rest of each call's objects alive, which slows every small call.
  setFlagsFromString('--no-allocation-site-pretenuring');
  keepHeadroom();
  setInterval(keepHeadroom, 5 * SECOND).unref();
}

/**
 * Lets the heap grow by at least `HEADROOM_BYTES` between full collections. V8 counts new buffers towards the heap's
 * growth, and by default lets a small heap grow by only a few megabytes, so a large transfer causes constant full
 * collections. With this headroom, its buffers are freed by young-generation collections instead.
 */
function keepHeadroom(): void {
  const percent = Math.round((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
  setFlagsFromString(`--heap-growing-percent=${Math.max(MIN_GROWTH_PERCENT, percent)}`);
}
