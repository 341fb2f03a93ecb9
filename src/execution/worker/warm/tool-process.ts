import { addAbortListener } from 'node:events';
import type { Readable, Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { settlesWithin, systemClock } from '../../../lib/clock.ts';
import { messageOf } from '../../../lib/errors.ts';
import { SECOND } from '../../../lib/units.ts';
import type { WorkRequest, WorkResponse } from '../../../protocol/proto/bazel-workers.ts';
import type { Launch, Sandbox } from '../sandbox/sandbox.ts';
import { encodeRequest, isPadding, type Protocol, ResponseReader } from './wire.ts';

/** A request that got no response. The process is gone by then. */
export interface Breakdown {
  readonly exitCode: number;
  readonly problem: string;
}

interface Exchange {
  readonly request: Uint8Array;
  readonly reader: ResponseReader;
  readonly answer: (response: WorkResponse) => void;
}

/** For a response that is still on its way from a process that has ended. */
const LAST_WORDS = 2 * SECOND;

/** A persistent worker: a tool that runs in a sandbox, and answers one request at a time. */
export class ToolProcess implements AsyncDisposable {
  readonly #protocol: Protocol;
  readonly #stop = new AbortController();
  /** Rejects if it could not be started. */
  readonly #exited: Promise<number>;
  #pipes: { stdin: Writable; stdout: Readable } | undefined;
  #exchange: Exchange | undefined;
  #fault: string | undefined;

  constructor(sandbox: Sandbox, launch: Omit<Launch, 'signal'>, protocol: Protocol) {
    this.#protocol = protocol;
    const onPipes = (stdin: Writable, stdout: Readable): void => this.#connect(stdin, stdout);
    this.#exited = sandbox.run({ ...launch, signal: this.#stop.signal, onPipes }).finally(() => this.#disconnect());
    this.#exited.catch(() => {});
  }

  get isAlive(): boolean {
    return !this.#stop.signal.aborted;
  }

  /** When `signal` aborts, the process is killed. */
  async ask(
    request: WorkRequest,
    maxSize: number,
    signal: AbortSignal,
  ): Promise<{ response: WorkResponse } | Breakdown> {
    using _abort = addAbortListener(signal, () => this.#stop.abort());
    const reader = new ResponseReader(this.#protocol, maxSize);
    const answered = new Promise<WorkResponse>((answer) => {
      this.#exchange = { request: encodeRequest(this.#protocol, request), reader, answer };
      this.#pipes?.stdin.write(this.#exchange.request);
    });
    const first = await this.#firstOf(answered);
    if (typeof first !== 'number') return { response: first };
    const partial = reader.sample === '""' ? '' : `, having written ${reader.sample}`;
    return { exitCode: first, problem: this.#fault ?? `ended with exit code ${first} before it answered${partial}` };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await this.#exited.catch(() => {});
  }

  /** A race with the promise of its exit would keep every response alive for as long as the process. */
  #firstOf(answered: Promise<WorkResponse>): Promise<WorkResponse | number> {
    return new Promise((resolve, reject) => {
      const listener = addAbortListener(this.#stop.signal, () => this.#exited.then(resolve, reject));
      void answered.then((response) => {
        listener[Symbol.dispose]();
        resolve(response);
      });
    });
  }

  /** A sandbox that fails to start may try again, with new pipes. */
  #connect(stdin: Writable, stdout: Readable): void {
    this.#pipes?.stdin.destroy();
    this.#pipes = { stdin, stdout };
    // A broken pipe means that the process has ended, and its exit says more.
    for (const pipe of [stdin, stdout]) pipe.on('error', () => {});
    stdout.on('data', (chunk: Buffer) => this.#take(chunk));
    if (this.#exchange) stdin.write(this.#exchange.request);
  }

  async #disconnect(): Promise<void> {
    const pipes = this.#pipes;
    if (pipes) await settlesWithin(systemClock, LAST_WORDS, finished(pipes.stdout, { writable: false }));
    for (const pipe of [pipes?.stdin, pipes?.stdout]) pipe?.destroy();
    this.#stop.abort();
  }

  #take(chunk: Buffer): void {
    if (!this.isAlive) return;
    const exchange = this.#exchange;
    if (!exchange) {
      // It would be taken for the answer to the next action.
      if (!isPadding(this.#protocol, chunk)) this.#fail('wrote to stdout when it had no request');
      return;
    }
    try {
      const response = exchange.reader.add(chunk);
      if (!response) return;
      this.#exchange = undefined;
      exchange.answer(response);
    } catch (error) {
      this.#fail(`wrote ${exchange.reader.sample}, which is not a ${this.#protocol} WorkResponse: ${messageOf(error)}`);
    }
  }

  #fail(fault: string): void {
    this.#fault = fault;
    this.#stop.abort();
  }
}
