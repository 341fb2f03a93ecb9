// Times small calls from a thread of their own, so that they never wait for the load generator's event loop.
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { BlobSet, prepareLookup, storeBlobs } from './blobs.js';
import { Target } from './target.js';

const WARM_UP_CALLS = 2000;

/** Makes a FindMissingBlobs call for ten stored blobs, waits a millisecond, and does so again. */
export class LatencyProbe {
  #worker;

  constructor({ address }) {
    this.#worker = new Worker(new URL(import.meta.url), { workerData: address });
  }

  /** Runs `work`, and resolves to the latency in milliseconds of each small call that was made meanwhile. */
  async during(work) {
    await this.#ask('start');
    await work();
    return this.#ask('stop');
  }

  async #ask(command) {
    this.#worker.postMessage(command);
    const [reply] = await once(this.#worker, 'message');
    return reply;
  }
}

export function percentile(latencies, percent) {
  return latencies.toSorted((a, b) => a - b)[Math.ceil((latencies.length * percent) / 100) - 1];
}

function serveCommands(address) {
  const target = new Target({ name: 'kiln', address });
  let isRunning = false;
  let warmUpCalls = WARM_UP_CALLS;

  const probe = async () => {
    // Each run stores blobs of its own, since those of the last run may have been evicted.
    const blobs = new BlobSet(10, 2048);
    await storeBlobs(target, blobs);
    const lookUp = prepareLookup({ present: blobs.hashes(), absent: [], size: blobs.size });
    for (; warmUpCalls > 0; warmUpCalls--) await lookUp(target);
    parentPort.postMessage('started');
    const latencies = [];
    do {
      const calledAt = performance.now();
      await lookUp(target);
      latencies.push(performance.now() - calledAt);
      await setTimeout(1);
    } while (isRunning);
    parentPort.postMessage(latencies);
  };

  parentPort.on('message', (command) => {
    isRunning = command === 'start';
    if (isRunning) void probe();
  });
}

if (!isMainThread) serveCommands(workerData);
