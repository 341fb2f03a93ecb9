import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Code, KilnError } from '../../../../lib/errors.ts';
import type { WriteOutcome } from '../../blob-store.ts';
import type { KeyValue, LookupResult, StoreEngine, StoreUsage } from '../engine/engine.ts';
import type { FileValue } from '../file-value.ts';
import { FramedSocket } from './framed-socket.ts';
import { decodeEngineError, decodeEngineResult, type EngineReply, type EngineRequest } from './messages.ts';

/**
 * A client for the store's engine, which runs in the server's primary process. The other processes use it. Calls have
 * no timeout of their own: each ends when the primary answers, or when the connection closes.
 */
export class RemoteEngine implements StoreEngine, Disposable {
  readonly #socket: Socket;
  readonly #channel: FramedSocket<EngineRequest, EngineReply>;
  readonly #pendingCalls = new Map<number, { resolve(result: unknown): void; reject(error: KilnError): void }>();
  #lastId = 0;

  static async connect(socketPath: string): Promise<RemoteEngine> {
    const socket = connect(socketPath);
    await once(socket, 'connect');
    return new RemoteEngine(socket);
  }

  private constructor(socket: Socket) {
    this.#socket = socket;
    this.#channel = new FramedSocket(socket, ({ id, result, error }) => {
      const call = this.#pendingCalls.get(id);
      this.#pendingCalls.delete(id);
      if (error) call?.reject(decodeEngineError(error));
      else call?.resolve(decodeEngineResult(result));
    });
    socket.once('close', () => {
      for (const { reject } of this.#pendingCalls.values()) reject(primaryStoppedError());
      this.#pendingCalls.clear();
    });
  }

  hasBlobs(packedKeys: Buffer, renew: boolean): Promise<boolean[]> {
    return this.#call('hasBlobs', packedKeys, renew);
  }

  get(keys: readonly Buffer[]): Promise<LookupResult[]> {
    return this.#call('get', keys);
  }

  findSize(key: Buffer): Promise<number | undefined> {
    return this.#call('findSize', key);
  }

  put(values: readonly KeyValue[]): Promise<WriteOutcome[]> {
    return this.#call('put', values);
  }

  beginFile(key: Buffer, expectedSize: number): Promise<string> {
    return this.#call('beginFile', key, expectedSize);
  }

  growFile(id: string, bytes: number): Promise<void> {
    return this.#call('growFile', id, bytes);
  }

  commitFile(file: FileValue): Promise<void> {
    return this.#call('commitFile', file);
  }

  abandonFile(id: string): Promise<void> {
    return this.#call('abandonFile', id);
  }

  discardFile(key: Buffer, id: string, problem: string): Promise<boolean> {
    return this.#call('discardFile', key, id, problem);
  }

  remove(key: Buffer): Promise<void> {
    return this.#call('remove', key);
  }

  backdate(key: Buffer, idleMs: number): Promise<void> {
    return this.#call('backdate', key, idleMs);
  }

  usage(): Promise<StoreUsage> {
    return this.#call('usage');
  }

  [Symbol.dispose](): void {
    this.#socket.destroy();
  }

  #call<Result>(method: keyof StoreEngine, ...args: unknown[]): Promise<Result> {
    if (this.#socket.destroyed) return Promise.reject(primaryStoppedError());
    const id = ++this.#lastId;
    this.#channel.send({ id, method, args });
    return new Promise((resolve, reject) => this.#pendingCalls.set(id, { resolve, reject }));
  }
}

function primaryStoppedError(): KilnError {
  return new KilnError(Code.UNAVAILABLE, "the server's primary process, which owns the store, has stopped");
}
