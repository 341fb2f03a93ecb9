import { availableParallelism } from 'node:os';
import { MessageChannel, Worker } from 'node:worker_threads';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { KilnError } from '../../lib/errors.ts';
import { CallPort } from '../../lib/threads/call-port.ts';
import { DIST_URL } from '../../lib/threads/shared-thread.ts';
import { CHUNK_JOBS } from './chunk-jobs.ts';

type Jobs = typeof CHUNK_JOBS;

/** A thread takes about as long to start as half this many chunks take to decode. */
const CHUNKS_PER_THREAD = 128;
const MAX_THREADS = 4;

/**
 * Runs `CHUNK_JOBS` for one snapshot on several cores. That also keeps them off the runner's main thread, which serves
 * the disks and the connections of runs. A small snapshot gets no threads.
 */
export class ChunkThreads implements AsyncDisposable {
  /** How many jobs to keep in progress, so that no thread waits for the network. */
  readonly concurrency: number;
  readonly #threads: { readonly worker: Worker; readonly port: CallPort<Jobs>; jobs: number }[];

  constructor(chunkCount: number) {
    const length = Math.min(MAX_THREADS, availableParallelism(), Math.floor(chunkCount / CHUNKS_PER_THREAD));
    this.concurrency = 2 * length + 1;
    this.#threads = Array.from({ length }, () => {
      const { port1, port2 } = new MessageChannel();
      const port = new CallPort<Jobs>(port1, {});
      const url = new URL('ci/snapshots/chunk-thread-main.js', DIST_URL);
      const worker = new Worker(url, { workerData: port2, transferList: [port2] });
      worker.once('error', (error) => port.close(KilnError.from(error)));
      worker.once('exit', () => port.close(KilnError.from(new Error('a snapshot thread has exited'))));
      return { worker, port, jobs: 0 };
    });
  }

  async run<Name extends keyof Jobs>(name: Name, input: Parameters<Jobs[Name]>[0]): Promise<ReturnType<Jobs[Name]>> {
    const [thread] = [...this.#threads].sort((a, b) => a.jobs - b.jobs);
    if (!thread) {
      await yieldIfDue();
      return CHUNK_JOBS[name](input) as ReturnType<Jobs[Name]>;
    }
    thread.jobs++;
    return thread.port.call(name, input).finally(() => thread.jobs--);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#threads.map(({ worker }) => worker.terminate()));
  }
}
