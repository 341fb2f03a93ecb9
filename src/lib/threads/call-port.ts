import { DefaultDeserializer, DefaultSerializer } from 'node:v8';
import type { MessagePort } from 'node:worker_threads';
import { onAbort } from '../async/on-abort.ts';
import { Code, KilnError } from '../errors.ts';

/** The methods that one end of a port serves. Their inputs and results must be plain data, because they are copied. */
export type PortMethods = Record<string, (input: never, signal: AbortSignal) => unknown>;

/** A `KilnError` as plain data. */
export type PlainError = Pick<KilnError, 'code' | 'message' | 'details' | 'cause'>;

type PortMessage =
  | { readonly type: 'notice'; readonly method: string; readonly input: unknown }
  | CallMessage
  | { readonly type: 'cancel'; readonly id: number; readonly reason: PlainError }
  | { readonly type: 'result'; readonly id: number; readonly value: unknown }
  | { readonly type: 'error'; readonly id: number; readonly error: PlainError };

interface CallMessage {
  readonly type: 'call';
  readonly id: number;
  readonly method: string;
  readonly input: unknown;
  readonly isCancellable: boolean;
}

interface PendingCall {
  readonly result: Promise<unknown>;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: KilnError) => void;
}

interface CallPortOptions {
  /** Decides when each message is handled. It must keep them in order. */
  readonly schedule?: (handle: () => void) => void;
  /** Called by `close`. */
  readonly onClose?: () => void;
}

const NEVER_ABORTED = new AbortController().signal;
const runNow = (handle: () => void): void => handle();

/**
 * One end of a port between two threads, over which each calls the other's methods. `Remote` is the other end's.
 *
 * The messages of one turn of the event loop travel together, in order. They are encoded with V8's serializer, because
 * `postMessage` alone would copy the whole buffer behind each view of bytes.
 */
export class CallPort<Remote extends PortMethods> {
  readonly #port: MessagePort;
  readonly #methods: PortMethods;
  readonly #onClose: (() => void) | undefined;
  readonly #batch: PortMessage[] = [];
  /** The buffers in `#batch` that are moved instead of copied. */
  readonly #moved: ArrayBuffer[] = [];
  readonly #pending = new Map<number, PendingCall>();
  /** The other end's calls that are in progress here, and that it may cancel. */
  readonly #served = new Map<number, AbortController>();
  #nextId = 0;
  #closeReason: KilnError | undefined;

  constructor(port: MessagePort, methods: PortMethods, { schedule = runNow, onClose }: CallPortOptions = {}) {
    this.#onClose = onClose;
    this.#port = port;
    this.#methods = methods;
    port.on('message', ([encoded, ...moved]: [Uint8Array, ...ArrayBuffer[]]) => {
      const deserializer = new DefaultDeserializer(encoded);
      deserializer.readHeader();
      for (const [id, buffer] of moved.entries()) deserializer.transferArrayBuffer(id, buffer);
      for (const message of deserializer.readValue()) schedule(() => this.#receive(message));
    });
  }

  /**
   * Calls a method. If `signal` aborts, so does the method's own, and the call ends when the method does. `moved` lists
   * buffers that `input` holds directly, and not through a view. They are not copied, and become empty at this end.
   */
  call<Name extends keyof Remote & string>(
    method: Name,
    input: Parameters<Remote[Name]>[0],
    signal?: AbortSignal,
    moved?: readonly ArrayBuffer[],
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    if (this.#closeReason) return Promise.reject(this.#closeReason);
    if (signal?.aborted) return Promise.reject(signal.reason);
    const id = this.#nextId++;
    let settle!: Omit<PendingCall, 'result'>;
    const result = new Promise<Awaited<ReturnType<Remote[Name]>>>((resolve, reject) => {
      settle = { resolve: resolve as PendingCall['resolve'], reject };
    });
    this.#pending.set(id, { result, ...settle });
    if (moved) this.#moved.push(...moved);
    this.#send({ type: 'call', id, method, input, isCancellable: signal !== undefined });
    if (!signal) return result;
    const listener = onAbort(signal, () => this.#send({ type: 'cancel', id, reason: toPlainError(signal.reason) }));
    return result.finally(() => listener[Symbol.dispose]());
  }

  /** Calls a method, and gets no reply. The method must not throw. */
  notify<Name extends keyof Remote & string>(method: Name, input: Parameters<Remote[Name]>[0]): void {
    this.#send({ type: 'notice', method, input });
  }

  /** Resolves when the calls that this end has made so far have ended. */
  async waitForCalls(): Promise<void> {
    await Promise.allSettled([...this.#pending.values()].map(({ result }) => result));
  }

  /** Fails this end's calls with `reason`, now and later, and aborts those that it serves. */
  close(reason: KilnError): void {
    if (this.#closeReason) return;
    this.#closeReason = reason;
    this.#port.close();
    for (const { reject } of this.#pending.values()) reject(reason);
    for (const controller of this.#served.values()) controller.abort(reason);
    this.#pending.clear();
    this.#onClose?.();
  }

  #send(message: PortMessage): void {
    if (this.#batch.push(message) === 1) setImmediate(() => this.#flush());
  }

  #flush(): void {
    const moved = this.#moved.splice(0);
    const serializer = new DefaultSerializer();
    serializer.writeHeader();
    for (const [id, buffer] of moved.entries()) serializer.transferArrayBuffer(id, buffer);
    serializer.writeValue(this.#batch.splice(0));
    const encoded = serializer.releaseBuffer();
    // The bytes have a buffer of their own, so it can be moved instead of copied.
    this.#port.postMessage([encoded, ...moved], [encoded.buffer as ArrayBuffer, ...moved]);
  }

  #receive(message: PortMessage): void {
    if (this.#closeReason) return;
    if (message.type === 'notice') this.#methods[message.method]?.(message.input as never, NEVER_ABORTED);
    else if (message.type === 'call') void this.#serve(message);
    else if (message.type === 'cancel') this.#served.get(message.id)?.abort(fromPlainError(message.reason));
    else {
      const call = this.#pending.get(message.id);
      this.#pending.delete(message.id);
      if (message.type === 'result') call?.resolve(message.value);
      else call?.reject(fromPlainError(message.error));
    }
  }

  async #serve({ id, method, input, isCancellable }: CallMessage): Promise<void> {
    const controller = isCancellable ? new AbortController() : undefined;
    if (controller) this.#served.set(id, controller);
    try {
      const value = await this.#methods[method]?.(input as never, controller?.signal ?? NEVER_ABORTED);
      this.#send({ type: 'result', id, value });
    } catch (error) {
      this.#send({ type: 'error', id, error: toPlainError(error) });
    } finally {
      this.#served.delete(id);
    }
  }
}

/** An INTERNAL error is a bug, so it gets a cause whose stack shows where in this thread it was thrown. */
export function toPlainError(thrown: unknown): PlainError {
  const { code, message, details } = KilnError.from(thrown);
  const hasStack = code === Code.INTERNAL && thrown instanceof Error;
  const cause = hasStack ? Object.assign(new Error(message), { stack: thrown.stack }) : undefined;
  return { code, message, details, cause };
}

export function fromPlainError({ code, message, details, cause }: PlainError): KilnError {
  return new KilnError(code, message, { details, cause });
}
