import { addAbortListener } from 'node:events';
import type { Readable, Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { errorMessage } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import type { WorkRequest, WorkResponse } from '../../../protocol/proto/bazel-workers.ts';
import type { CommandStopSignals, Sandbox, SandboxLaunch } from '../sandbox/sandbox.ts';
import { encodeWorkRequest, isResponsePadding, type WorkerProtocol, WorkResponseReader } from './worker-protocol.ts';

/** Describes a request that got no valid response. The process has exited by the time this is returned. */
export interface RequestFailure {
  readonly exitCode: number;
  readonly problem: string;
}

interface PendingRequest {
  readonly request: Uint8Array;
  readonly reader: WorkResponseReader;
  readonly resolve: (response: WorkResponse) => void;
}

/** How long to keep reading after the process has exited, in case its response is still in the pipe. */
const OUTPUT_DRAIN_TIMEOUT = 2 * SECOND;

/**
 * A running persistent worker in Bazel's sense: a tool in a sandbox that reads `WorkRequest`s from stdin and answers
 * them one at a time. The process is killed if it breaks the protocol, and when this object is disposed of.
 */
export class PersistentProcess implements AsyncDisposable {
  readonly #protocol: WorkerProtocol;
  readonly #stop = new AbortController();
  readonly #terminate = new AbortController();
  /** Resolves to the process's exit code, or rejects if it could not be started. */
  readonly #exited: Promise<number>;
  #pipes: { stdin: Writable; stdout: Readable } | undefined;
  #pending: PendingRequest | undefined;
  #protocolError: string | undefined;

  constructor(sandbox: Sandbox, launch: Omit<SandboxLaunch, 'signal'>, protocol: WorkerProtocol) {
    this.#protocol = protocol;
    const onPipes = (stdin: Writable, stdout: Readable): void => this.#connect(stdin, stdout);
    const stop = { signal: this.#stop.signal, terminate: this.#terminate.signal };
    this.#exited = sandbox.run({ ...launch, ...stop, onPipes }).finally(() => this.#disconnect());
    // A failed start is reported by `send`. This handler keeps it from counting as an unhandled rejection until then.
    this.#exited.catch(() => {});
  }

  get isAlive(): boolean {
    return !this.#stop.signal.aborted && !this.#terminate.signal.aborted;
  }

  /**
   * Sends a request, and waits for its response or for the process to exit. `maxSize` bounds the response's bytes.
   * Either stop signal ends the process, and any response that comes after it is ignored.
   */
  async send(
    request: WorkRequest,
    maxSize: number,
    { signal, terminate }: CommandStopSignals,
  ): Promise<{ response: WorkResponse } | RequestFailure> {
    using _abort = addAbortListener(signal, () => this.#stop.abort());
    using _terminate = terminate && addAbortListener(terminate, () => this.#terminate.abort());
    const reader = new WorkResponseReader(this.#protocol, maxSize);
    const answered = new Promise<WorkResponse>((resolve) => {
      this.#pending = { request: encodeWorkRequest(this.#protocol, request), reader, resolve };
      // If the process has no pipes yet, `#connect` writes the request.
      this.#pipes?.stdin.write(this.#pending.request);
    });
    const outcome = await this.#waitForResponseOrExit(answered);
    if (typeof outcome !== 'number') return { response: outcome };
    // The sample is quoted, so it is a pair of quotes if the process wrote nothing.
    const hasWritten = reader.sample !== '""';
    const partial = hasWritten ? `; it had written ${reader.sample}` : '';
    return {
      exitCode: outcome,
      problem: this.#protocolError ?? `ended with exit code ${outcome} before it answered${partial}`,
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.#exited.catch(() => {});
  }

  /**
   * Resolves to the response, or to the exit code if the process ends first. It avoids `Promise.race` with `#exited`,
   * which would keep every response in memory until the process exited.
   */
  #waitForResponseOrExit(answered: Promise<WorkResponse>): Promise<WorkResponse | number> {
    return new Promise((resolve, reject) => {
      const listener = addAbortListener(this.#stop.signal, () => this.#exited.then(resolve, reject));
      void answered.then((response) => {
        listener[Symbol.dispose]();
        resolve(response);
      });
    });
  }

  /** Attaches to the process's pipes. It is called again, with new pipes, if the sandbox retries a failed start. */
  #connect(stdin: Writable, stdout: Readable): void {
    this.#pipes?.stdin.destroy();
    this.#pipes = { stdin, stdout };
    // Ignore pipe errors. They mean that the process has ended, and its exit is reported with more detail.
    for (const pipe of [stdin, stdout]) pipe.on('error', () => {});
    stdout.on('data', (chunk: Buffer) => this.#onData(chunk));
    if (this.#pending) stdin.write(this.#pending.request);
  }

  async #disconnect(): Promise<void> {
    const pipes = this.#pipes;
    if (pipes) await settlesWithin(systemClock, OUTPUT_DRAIN_TIMEOUT, finished(pipes.stdout, { writable: false }));
    for (const pipe of [pipes?.stdin, pipes?.stdout]) pipe?.destroy();
    this.#stop.abort();
  }

  #onData(chunk: Buffer): void {
    if (!this.isAlive) return;
    const pending = this.#pending;
    if (!pending) {
      // Unsolicited output would be mistaken for the response to the next action's request.
      if (!isResponsePadding(this.#protocol, chunk)) this.#fail('wrote to stdout when it had no request');
      return;
    }
    try {
      const response = pending.reader.add(chunk);
      if (!response) return;
      this.#pending = undefined;
      pending.resolve(response);
    } catch (error) {
      this.#fail(
        `wrote ${pending.reader.sample}, which is not a ${this.#protocol} WorkResponse: ${errorMessage(error)}`,
      );
    }
  }

  #fail(problem: string): void {
    this.#protocolError = problem;
    this.#stop.abort();
  }
}
