import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { MiB, SECOND } from '../core/units.ts';

const HEADROOM = 80 * MiB;
const LEAST_PERCENT = 50;

/**
 * V8 counts new buffers towards the heap's growth, and lets a small heap grow by only a few megabytes. A large transfer
 * then causes twenty full collections a second. This leaves room for its buffers to die young. It is for a process that
 * does nothing but serve.
 */
export function keepHeapHeadroom(): void {
  const adjust = (): void => {
    const percent = Math.round((100 * HEADROOM) / getHeapStatistics().used_heap_size);
    setFlagsFromString(`--heap-growing-percent=${Math.max(LEAST_PERCENT, percent)}`);
  };
  adjust();
  setInterval(adjust, 5 * SECOND).unref();
}
