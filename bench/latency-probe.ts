// Times small calls from a thread of their own, so that they never wait for the load generator's event loop.
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { isMainThread, type MessagePort, parentPort, Worker, workerData } from 'node:worker_threads';
import { BlobSet, prepareLookup, storeBlobs } from './blobs.ts';
import { Target } from './target.ts';

const WARM_UP_CALLS = 2000;

type ProbeCommand = 'start' | 'stop';

/** Repeats a FindMissingBlobs call for ten stored blobs, with a pause of a millisecond between calls. */
export class LatencyProbe {
  readonly #worker: Worker;

  constructor({ address }: Target) {
    this.#worker = new Worker(new URL(import.meta.url), { workerData: address });
  }

  /** Runs `work`, and resolves to the latency in milliseconds of each small call that was made meanwhile. */
  async during(work: () => Promise<unknown>): Promise<number[]> {
    await this.#sendCommand('start');
    await work();
    return this.#sendCommand('stop');
  }

  async close(): Promise<void> {
    await this.#worker.terminate();
  }

  /** Sends a command, and resolves to the latencies in the thread's reply. The reply to `start` has none. */
  async #sendCommand(command: ProbeCommand): Promise<number[]> {
    this.#worker.postMessage(command);
    const [reply] = await once(this.#worker, 'message');
    return reply;
  }
}

function serveCommands(port: MessagePort, address: string): void {
  const target = new Target({ name: 'kiln', address });
  let isRunning = false;
  let warmUpCalls = WARM_UP_CALLS;

  const probe = async () => {
    // Each run stores blobs of its own, since those of the last run may have been evicted.
    const blobs = new BlobSet(10, 2048);
    await storeBlobs(target, blobs);
    const lookUp = prepareLookup({ present: blobs.hashes(), absent: [], size: blobs.size });
    for (; warmUpCalls > 0; warmUpCalls--) await lookUp(target);
    port.postMessage([]);
    const latencies = [];
    do {
      const calledAt = performance.now();
      await lookUp(target);
      latencies.push(performance.now() - calledAt);
      await setTimeout(1);
    } while (isRunning);
    port.postMessage(latencies);
  };

  port.on('message', (command: ProbeCommand) => {
    isRunning = command === 'start';
    if (isRunning) void probe();
  });
}

if (!isMainThread && parentPort) serveCommands(parentPort, workerData);
