import { hash } from 'node:crypto';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import { systemClock, withTimeout } from '../../../lib/clock.ts';
import { hasErrno } from '../../../lib/errors.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { invalidWorkflowFile, type ParsedWorkflow } from './read.ts';

/** The same from src/ as from dist/. */
const THREAD_URL = new URL('../../../../dist/ci/workflows/file/reader-thread.js', import.meta.url);
const READ_TIMEOUT_MS = 30 * SECOND;

/** Most commits have the file that the last one had. */
const resultCache = new LRUCache<string, ParsedWorkflow>({
  maxSize: 16 * MiB,
  sizeCalculation: (result) => JSON.stringify(result).length + 200,
});

/** Anyone may send a file, and a megabyte of YAML can take seconds. So a server reads it in a thread, with bounds. */
export async function readWorkflowInThread(text: string, stopping: AbortSignal): Promise<ParsedWorkflow> {
  const key = hash('sha256', text);
  const cached = resultCache.get(key);
  if (cached) return cached;
  const thread = new Worker(THREAD_URL, {
    workerData: text,
    execArgv: [],
    resourceLimits: { maxOldGenerationSizeMb: 256 },
  });
  try {
    const [result] = await withTimeout(systemClock, READ_TIMEOUT_MS, stopping, (signal) =>
      once(thread, 'message', { signal }),
    );
    resultCache.set(key, result);
    return result;
  } catch (error) {
    stopping.throwIfAborted();
    if (!hasErrno(error, 'ABORT_ERR', 'ERR_WORKER_OUT_OF_MEMORY')) throw error;
    return invalidWorkflowFile('it takes too much time or memory to read');
  } finally {
    await thread.terminate();
  }
}
