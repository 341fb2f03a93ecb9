import { PassThrough } from 'node:stream';
import { verifyStream } from '../core/blob.ts';
import type { Clock } from '../core/clock.ts';
import type { Digest } from '../core/digest.ts';
import { Code, KilnError } from '../core/errors.ts';
import { send } from '../rpc/streams.ts';
import type { BlobStore } from '../storage/blob-store.ts';

/**
 * One write to a store that outlives the call that feeds it. Resuming is then only a matter of feeding it again,
 * whatever the store is.
 */
export class Upload {
  /** Settles as the store's write does, which may be before the last byte. */
  readonly stored: Promise<void>;
  readonly #pipe = new PassThrough({ objectMode: true, highWaterMark: 1 });
  readonly #settled = new AbortController();
  #received = 0;

  constructor(store: BlobStore, digest: Digest) {
    this.#pipe.on('error', () => {});
    this.stored = store.write(verifyStream(digest, this.#pipe), this.#settled.signal);
    const settle = (): void => this.#settled.abort(null);
    this.stored.then(settle, settle);
  }

  get received(): number {
    return this.#received;
  }

  get settled(): boolean {
    return this.#settled.signal.aborted;
  }

  /** Adds the bytes that belong at `offset`, which is at most `received`. Those that it has already are skipped. */
  async write(offset: number, data: Uint8Array): Promise<void> {
    const fresh = data.subarray(this.#received - offset);
    if (fresh.length === 0 || this.#pipe.writableEnded) return;
    this.#received += fresh.length;
    await send(this.#pipe, fresh, this.#settled.signal);
  }

  finish(): Promise<void> {
    this.#pipe.end();
    return this.stored;
  }

  abandon(): void {
    this.#pipe.destroy(new KilnError(Code.ABORTED, 'the upload was dropped; start it again at offset 0'));
  }
}

export interface UploadsOptions {
  /** How long a broken upload waits to be resumed. */
  idleTimeoutMs: number;
  clock: Clock;
}

/** An upload, held by the call that feeds it. */
export interface HeldUpload extends Disposable {
  readonly upload: Upload;
}

/** Each holds a file and a block of memory; past this many, the one that has waited longest is dropped. */
const MAX_WAITING = 256;

/** The uploads in progress, by resource name. */
export class Uploads implements Disposable {
  readonly #options: UploadsOptions;
  readonly #byName = new Map<string, Upload>();
  readonly #holders = new WeakMap<Upload, number>();
  /** Uploads that no call holds, oldest first, each with what calls off its expiry. */
  readonly #waiting = new Map<Upload, () => void>();
  #closed = false;

  constructor(options: UploadsOptions) {
    this.#options = options;
  }

  get(name: string): Upload | undefined {
    return this.#byName.get(name);
  }

  /** Begins at offset 0. An earlier upload of that name goes on only if a call still feeds it. */
  start(name: string, store: BlobStore, digest: Digest): HeldUpload {
    const earlier = this.#byName.get(name);
    if (earlier && this.#waiting.has(earlier)) earlier.abandon();
    const upload = new Upload(store, digest);
    this.#byName.set(name, upload);
    const forget = (): void => {
      this.#stopWaiting(upload);
      if (this.#byName.get(name) === upload) this.#byName.delete(name);
    };
    upload.stored.then(forget, forget);
    return this.hold(upload);
  }

  /** Two calls may hold one upload: a client can reconnect before the server has noticed that it was gone. */
  hold(upload: Upload): HeldUpload {
    this.#stopWaiting(upload);
    this.#countHolder(upload, 1);
    return {
      upload,
      [Symbol.dispose]: () => {
        if (this.#countHolder(upload, -1) === 0 && !upload.settled) this.#wait(upload);
      },
    };
  }

  [Symbol.dispose](): void {
    this.#closed = true;
    for (const upload of this.#byName.values()) this.#drop(upload);
  }

  #countHolder(upload: Upload, change: number): number {
    const count = (this.#holders.get(upload) ?? 0) + change;
    this.#holders.set(upload, count);
    return count;
  }

  #wait(upload: Upload): void {
    const { clock, idleTimeoutMs } = this.#options;
    this.#waiting.set(
      upload,
      clock.after(idleTimeoutMs, () => this.#drop(upload)),
    );
    const [oldest = upload] = this.#waiting.keys();
    if (this.#closed || this.#waiting.size > MAX_WAITING) this.#drop(oldest);
  }

  #drop(upload: Upload): void {
    this.#stopWaiting(upload);
    upload.abandon();
  }

  #stopWaiting(upload: Upload): void {
    this.#waiting.get(upload)?.();
    this.#waiting.delete(upload);
  }
}
