import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { MiB, SECOND } from '../../lib/units.ts';

const HEADROOM_BYTES = 80 * MiB;
const MIN_GROWTH_PERCENT = 50;

/** Tunes the garbage collector for a process that does nothing but serve. */
export function tuneHeap(): void {
  // After one burst of slow calls, V8 would allocate some of every later call's objects in the old generation, where
  // they keep the rest of that call alive. That costs a third of a small call's time.
  setFlagsFromString('--no-allocation-site-pretenuring');
  keepHeadroom();
  setInterval(keepHeadroom, 5 * SECOND).unref();
}

/**
 * V8 counts new buffers towards the heap's growth, and lets a small heap grow by only a few megabytes. A large transfer
 * then causes twenty full collections a second. This leaves room for its buffers to die young.
 */
function keepHeadroom(): void {
  const percent = Math.round((100 * HEADROOM_BYTES) / getHeapStatistics().used_heap_size);
  setFlagsFromString(`--heap-growing-percent=${Math.max(MIN_GROWTH_PERCENT, percent)}`);
}
