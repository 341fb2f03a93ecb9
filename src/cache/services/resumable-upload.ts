import { PassThrough } from 'node:stream';
import { writeAndWait } from '../../lib/async/streams.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { verifyStream } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { BlobStore } from '../storage/blob-store.ts';

/**
 * One write to a store that outlives the call that feeds it. Resuming is then only a matter of feeding it again,
 * whatever the store is.
 */
export class ResumableUpload {
  readonly store: BlobStore;
  readonly digest: Digest;
  /** Settles as the store's write does, which may be before the last byte. */
  readonly stored: Promise<void>;
  readonly #pipe = new PassThrough({ objectMode: true, highWaterMark: 1 });
  readonly #settled = new AbortController();
  #received = 0;

  /** The store is not asked until `takeTurn` resolves. */
  constructor(store: BlobStore, digest: Digest, waitForDuplicate: (upload: ResumableUpload) => Promise<void>) {
    this.store = store;
    this.digest = digest;
    this.#pipe.on('error', () => {});
    this.stored = waitForDuplicate(this).then(() =>
      store.write(verifyStream(digest, this.#pipe), this.#settled.signal),
    );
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
