import { PassThrough } from 'node:stream';
import { writeAndWait } from '../../lib/async/streams.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { verifyStream } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { BlobStore } from '../storage/blob-store.ts';

/**
 * A write to a store that can outlive the call that feeds it. The store reads from a pipe that stays open between
 * calls, so a resumed call only has to feed the same pipe, and no store needs its own support for resuming.
 */
export class ResumableUpload {
  readonly store: BlobStore;
  readonly digest: Digest;
  /**
   * Settles when the store's write does. That can be before the last byte, for example if the blob is already stored.
   */
  readonly stored: Promise<void>;
  readonly #pipe = new PassThrough({ objectMode: true, highWaterMark: 1 });
  /** This aborts once `stored` has resolved or rejected, which wakes a `write` that is waiting for room in the pipe. */
  readonly #settled = new AbortController();
  #received = 0;

  /**
   * The write to the store does not start until `waitForDuplicate` resolves, which lets another upload of the same blob
   * go first.
   */
  constructor(store: BlobStore, digest: Digest, waitForDuplicate: (upload: ResumableUpload) => Promise<void>) {
    this.store = store;
    this.digest = digest;
    // Errors reach callers through `stored`. Without a listener, an error on the pipe would crash the process.
    this.#pipe.on('error', () => {});
    this.stored = waitForDuplicate(this).then(() =>
      store.write(verifyStream(digest, this.#pipe), this.#settled.signal),
    );
    // Passing null keeps `abort` from creating an exception that nobody reads.
    const settle = (): void => this.#settled.abort(null);
    this.stored.then(settle, settle);
  }

  get received(): number {
    return this.#received;
  }

  /** True once the write to the store has succeeded or failed. */
  get settled(): boolean {
    return this.#settled.signal.aborted;
  }

  /**
   * Adds bytes at `offset`, which must not be greater than `received`. Bytes that were already received are skipped.
   */
  async write(offset: number, data: Uint8Array): Promise<void> {
    const newBytes = data.subarray(this.#received - offset);
    if (newBytes.length === 0 || this.#pipe.writableEnded) return;
    this.#received += newBytes.length;
    await writeAndWait(this.#pipe, newBytes, this.#settled.signal);
  }

  finish(): Promise<void> {
    this.#pipe.end();
    return this.stored;
  }

  abandon(): void {
    this.#pipe.destroy(new KilnError(Code.ABORTED, 'the upload was dropped; start it again at offset 0'));
  }
}
