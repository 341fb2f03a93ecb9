import { hash } from 'node:crypto';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import { systemClock, withTimeout } from '../../../lib/clock.ts';
import { hasErrno } from '../../../lib/errors.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { invalidWorkflowFile, type ParsedWorkflow } from './read.ts';

/** The thread runs the compiled file. This path reaches it both from src/, as in tests, and from dist/. */
const THREAD_URL = new URL('../../../../dist/ci/workflows/file/reader-thread.js', import.meta.url);
const READ_TIMEOUT_MS = 30 * SECOND;

/** Results are cached by the file's hash, since most commits do not change the workflow file. */
const resultCache = new LRUCache<string, ParsedWorkflow>({
  maxSize: 16 * MiB,
  sizeCalculation: (result) => JSON.stringify(result).length + 200,
});

/**
 * Parses a workflow file in a worker thread, with limits on time and memory. Anyone can submit a file in a pull
 * request, and a megabyte of YAML could block the serving thread for seconds. A file over the limits is reported as
 * invalid. `stopping` aborts when the server shuts down.
 */
export async function readWorkflowInThread(text: string, stopping: AbortSignal): Promise<ParsedWorkflow> {
  const key = hash('sha256', text);
  const cached = resultCache.get(key);
  if (cached) return cached;
  const thread = new Worker(THREAD_URL, {
    workerData: text,
    // The thread does not inherit this process's Node flags.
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
    return invalidWorkflowFile('the file takes too much time or memory to parse; make it smaller');
  } finally {
    await thread.terminate();
  }
}
