import { type Clock, settlesWithin } from '../../lib/clock.ts';
import { SECOND } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { Upload } from './upload.ts';

export interface UploadsOptions {
  /** How long a broken upload waits to be resumed. */
  idleTimeoutMs: number;
  /** What counts as a lot of space goes by this. */
  maxBlobSize: number;
  clock: Clock;
}

/** An upload, held by the call that feeds it. */
export interface HeldUpload extends Disposable {
  readonly upload: Upload;
  /** Whether another call holds it too. */
  isShared(): boolean;
}

/** Each holds a file and a block of memory; past this many, the one that has waited longest is dropped. */
const MAX_WAITING = 256;
/** Of the largest blob: the space that broken uploads may hold besides the latest, and the size that takes turns. */
const WAITING_SHARE = 1 / 10;
const TURN_TAKING_SHARE = 1 / 50;
/** An upload that has the turn loses it after this long with no progress. */
const PATIENCE = 5 * SECOND;

/** The uploads in progress, by resource name. It keeps those that will come to nothing from filling the store. */
export class Uploads implements Disposable {
  readonly #options: UploadsOptions;
  readonly #byName = new Map<string, Upload>();
  readonly #holders = new WeakMap<Upload, number>();
  /** Uploads that no call holds, oldest first, each with what calls off its expiry. */
  readonly #waiting = new Map<Upload, () => void>();
  /** For each large blob, the upload whose turn it is. */
  readonly #leaders = new Map<string, Upload>();
  #closed = false;

  constructor(options: UploadsOptions) {
    this.#options = options;
  }

  get(name: string): Upload | undefined {
    return this.#byName.get(name);
  }

  /** Begins at offset 0. An earlier upload of that blob goes on only if a call still feeds it. */
  start(name: string, store: BlobStore, digest: Digest): HeldUpload {
    const key = formatDigest(digest);
    const { maxBlobSize } = this.#options;
    for (const earlier of this.#waiting.keys()) if (formatDigest(earlier.digest) === key) this.#drop(earlier);
    if (digest.size <= maxBlobSize) this.#trimWaiting(maxBlobSize - digest.size);
    const upload = new Upload(store, digest, (upload) => this.#takeTurn(upload));
    this.#byName.set(name, upload);
    const forget = (): void => {
      this.#stopWaiting(upload);
      if (this.#byName.get(name) === upload) this.#byName.delete(name);
      if (this.#leaders.get(key) === upload) this.#leaders.delete(key);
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
      isShared: () => this.#countHolder(upload, 0) > 1,
      [Symbol.dispose]: () => {
        if (this.#countHolder(upload, -1) === 0 && !upload.settled) this.#wait(upload);
      },
    };
  }

  [Symbol.dispose](): void {
    this.#closed = true;
    for (const upload of this.#byName.values()) this.#drop(upload);
  }

  /** Ten clients with one new toolchain would evict ten times its size. So one sends it, and the rest find it there. */
  async #takeTurn(upload: Upload): Promise<void> {
    const { clock, maxBlobSize } = this.#options;
    if (upload.digest.size < maxBlobSize * TURN_TAKING_SHARE) return;
    const key = formatDigest(upload.digest);
    for (let leader = this.#leaders.get(key); leader?.store === upload.store; leader = this.#leaders.get(key)) {
      const before = leader.received;
      const ended = await settlesWithin(clock, PATIENCE, leader.stored);
      if (this.#leaders.get(key) === leader && (ended || leader.received === before)) break;
    }
    this.#leaders.set(key, upload);
  }

  #countHolder(upload: Upload, change: number): number {
    const count = (this.#holders.get(upload) ?? 0) + change;
    this.#holders.set(upload, count);
    return count;
  }

  #wait(upload: Upload): void {
    const { clock, idleTimeoutMs, maxBlobSize } = this.#options;
    this.#trimWaiting(maxBlobSize * WAITING_SHARE, MAX_WAITING - 1);
    const cancelExpiry = clock.after(idleTimeoutMs, () => this.#drop(upload));
    this.#waiting.set(upload, cancelExpiry);
    if (this.#closed) this.#drop(upload);
  }

  /** Drops those that have waited longest, until the rest are within these bounds. */
  #trimWaiting(maxBytes: number, maxCount = MAX_WAITING): void {
    let bytes = [...this.#waiting.keys()].reduce((sum, { received }) => sum + received, 0);
    for (const upload of this.#waiting.keys()) {
      if (bytes <= maxBytes && this.#waiting.size <= maxCount) return;
      bytes -= upload.received;
      this.#drop(upload);
    }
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
