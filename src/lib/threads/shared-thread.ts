import { MessageChannel, type ResourceLimits, Worker } from 'node:worker_threads';
import { runPacedFirst } from '../async/pacing.ts';
import type { KilnError } from '../errors.ts';
import { SECOND } from '../units.ts';
import { CallPort, type PortMethods } from './call-port.ts';

/** A thread cannot load TypeScript, so it loads from dist/. This URL is the same whether this module is there or not. */
export const DIST_URL = new URL('../../../dist/', import.meta.url);
/** A thread exits when it has had no open port for this long. */
const LINGER = 30 * SECOND;

interface RunningThread {
  readonly worker: Worker;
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
  readonly #resourceLimits: ResourceLimits | undefined;
  #running: RunningThread | undefined;

  /** `module` is the path under dist/ of the thread's entry point, which calls `servePorts`. */
  constructor(module: string, resourceLimits?: ResourceLimits) {
    this.#module = module;
    this.#resourceLimits = resourceLimits;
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
    // The empty `execArgv` keeps the thread from inheriting this process's Node options.
    const worker = new Worker(new URL(this.#module, DIST_URL), { execArgv: [], resourceLimits: this.#resourceLimits });
    const running: RunningThread = { worker, exitListeners: new Set() };
    worker.on('error', (error: Error) => this.#stop(running, error));
    worker.on('exit', (code) => this.#stop(running, new Error(`it exited with the code ${code}`)));
    worker.unref();
    return running;
  }

  #stop(running: RunningThread, reason: Error): void {
    if (this.#running === running) this.#running = undefined;
    void running.worker.terminate();
    const listeners = [...running.exitListeners];
    running.exitListeners.clear();
    for (const listener of listeners) listener(reason);
  }
}
