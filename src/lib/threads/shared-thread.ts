import { MessageChannel, Worker } from 'node:worker_threads';
import { runPacedFirst } from '../async/pacing.ts';
import { hasErrno, type KilnError } from '../errors.ts';
import { MiB, SECOND } from '../units.ts';
import { CallPort, type PortMethods } from './call-port.ts';
import { createStopSettings, HEAP_FULL_EXIT_CODE, requestStop, type StopSettings } from './safe-stop.ts';

/** A thread cannot load TypeScript, so it loads from dist/. This URL is the same whether this module is there or not. */
export const DIST_URL = new URL('../../../dist/', import.meta.url);
/** A thread exits when it has had no open port for this long. */
const LINGER = 30 * SECOND;
/** An exiting process waits this long for a thread to finish a SQLite statement. */
const EXIT_TIMEOUT = 5 * SECOND;
/** V8's own limit is this much higher than a thread's, which leaves room for the result of one statement. */
const HEAP_HEADROOM = 4 / 3;
/** With a limit on the heap, the young generation has this size too. V8's default of 48 MiB would all stay resident. */
const YOUNG_GENERATION_MIB = 24;

/** The reason for the exit of a thread that has run out of memory. */
export class HeapFullError extends Error {}

interface RunningThread {
  readonly worker: Worker;
  readonly stopSettings: StopSettings;
  /** There is one listener for each open port. */
  readonly exitListeners: Set<(error: Error) => void>;
  lingerTimer?: NodeJS.Timeout;
}

/**
 * A worker thread whose users each open a port to it. It starts on first use, and again on the first use after it has
 * exited. Only its open ports keep the process alive.
 */
export class SharedThread {
  readonly #module: string;
  readonly #maxHeapBytes: number | undefined;
  #running: RunningThread | undefined;

  /** `module` is the path under dist/ of the thread's entry point, which calls `servePorts`. */
  constructor(module: string, maxHeapBytes?: number) {
    this.#module = module;
    this.#maxHeapBytes = maxHeapBytes;
  }

  /**
   * Opens a port, on which this end serves `methods`. If the thread exits while the port is open, `onExit` is called with
   * the reason, and the port closes with the error that it returns.
   */
  connect<Remote extends PortMethods>(methods: PortMethods, onExit: (reason: Error) => KilnError): CallPort<Remote> {
    this.#running ??= this.#start();
    const running = this.#running;
    clearTimeout(running.lingerTimer);
    const { port1, port2 } = new MessageChannel();
    running.worker.postMessage(port2, [port2]);
    const listener = (reason: Error): void => port.close(onExit(reason));
    const onClose = (): void => {
      if (!running.exitListeners.delete(listener) || running.exitListeners.size > 0) return;
      running.lingerTimer = setTimeout(() => this.#stop(running, new Error('it was idle')), LINGER).unref();
    };
    // The thread's messages are paced, so that a burst of them does not delay cache calls.
    const port = new CallPort<Remote>(port1, methods, { schedule: runPacedFirst, onClose });
    running.exitListeners.add(listener);
    return port;
  }

  /** Stops the thread wherever it is, and gives `reason` to its users. */
  terminate(reason: Error): void {
    if (this.#running) this.#stop(this.#running, reason);
  }

  #start(): RunningThread {
    const maxHeapBytes = this.#maxHeapBytes;
    const stopSettings = createStopSettings(maxHeapBytes);
    const worker = new Worker(new URL(this.#module, DIST_URL), {
      workerData: stopSettings,
      // This keeps the thread from inheriting the process's Node options.
      execArgv: [],
      resourceLimits: maxHeapBytes
        ? {
            maxOldGenerationSizeMb: Math.ceil((maxHeapBytes * HEAP_HEADROOM) / MiB),
            maxYoungGenerationSizeMb: YOUNG_GENERATION_MIB,
          }
        : undefined,
    });
    const running: RunningThread = { worker, stopSettings, exitListeners: new Set() };
    const onProcessExit = (): void => void requestStop(stopSettings, EXIT_TIMEOUT);
    const heapFull = new HeapFullError('its heap is full');
    process.on('exit', onProcessExit);
    worker.on('error', (error: Error) => {
      process.off('exit', onProcessExit);
      this.#stop(running, hasErrno(error, 'ERR_WORKER_OUT_OF_MEMORY') ? heapFull : error);
    });
    worker.on('exit', (code) => {
      process.off('exit', onProcessExit);
      this.#stop(running, code === HEAP_FULL_EXIT_CODE ? heapFull : new Error(`it exited with the code ${code}`));
    });
    worker.unref();
    return running;
  }

  #stop(running: RunningThread, reason: Error): void {
    if (this.#running === running) this.#running = undefined;
    if (requestStop(running.stopSettings, 0)) void running.worker.terminate();
    const listeners = [...running.exitListeners];
    running.exitListeners.clear();
    for (const listener of listeners) listener(reason);
  }
}
