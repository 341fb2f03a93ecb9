import { hash } from 'node:crypto';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import { systemClock, withinTime } from '../../../lib/clock.ts';
import { hasErrno } from '../../../lib/errors.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { type WorkflowReading, wholeFileError } from './read.ts';

/** The same from src/ as from dist/. */
const THREAD = new URL('../../../../dist/ci/workflows/file/reader-thread.js', import.meta.url);
const LONGEST_READ = 30 * SECOND;

/** Most commits have the file that the last one had. */
const readings = new LRUCache<string, WorkflowReading>({
  maxSize: 16 * MiB,
  sizeCalculation: (reading) => JSON.stringify(reading).length + 200,
});

/** Anyone may send a file, and a megabyte of YAML can take seconds. So a server reads it in a thread, with bounds. */
export async function readApart(text: string, stopping: AbortSignal): Promise<WorkflowReading> {
  const key = hash('sha256', text);
  const known = readings.get(key);
  if (known) return known;
  const thread = new Worker(THREAD, {
    workerData: text,
    execArgv: [],
    resourceLimits: { maxOldGenerationSizeMb: 256 },
  });
  try {
    const [reading] = await withinTime(systemClock, LONGEST_READ, stopping, (signal) =>
      once(thread, 'message', { signal }),
    );
    readings.set(key, reading);
    return reading;
  } catch (error) {
    stopping.throwIfAborted();
    if (!hasErrno(error, 'ABORT_ERR', 'ERR_WORKER_OUT_OF_MEMORY')) throw error;
    return wholeFileError('it takes too much time or memory to read');
  } finally {
    await thread.terminate();
  }
}
