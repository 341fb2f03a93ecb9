import { type Clock, settlesWithin } from '../../lib/clock.ts';
import { SECOND } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { ResumableUpload } from './resumable-upload.ts';

export interface UploadRegistryOptions {
  /** How long a broken upload waits to be resumed. */
  idleTimeoutMs: number;
  /** What counts as a lot of space goes by this. */
  maxBlobSize: number;
  clock: Clock;
}

/** An upload, held by the call that feeds it. */
export interface UploadHandle extends Disposable {
  readonly upload: ResumableUpload;
  /** Whether another call holds it too. */
  isShared(): boolean;
}

/** Each holds a file and a block of memory; past this many, the one that has waited longest is dropped. */
const MAX_IDLE_UPLOADS = 256;
/** Of the largest blob: the space that broken uploads may hold besides the latest, and the size that takes turns. */
const IDLE_BYTES_FRACTION = 1 / 10;
const DEDUPLICATION_FRACTION = 1 / 50;
/** An upload that has the turn loses it after this long with no progress. */
const LEADER_STALL_TIMEOUT = 5 * SECOND;

/** The uploads in progress, by resource name. It keeps those that will come to nothing from filling the store. */
export class UploadRegistry implements Disposable {
  readonly #options: UploadRegistryOptions;
  readonly #byName = new Map<string, ResumableUpload>();
  readonly #refCounts = new WeakMap<ResumableUpload, number>();
  /** Uploads that no call holds, oldest first, each with what calls off its expiry. */
  readonly #idle = new Map<ResumableUpload, () => void>();
  /** For each large blob, the upload whose turn it is. */
  readonly #leaders = new Map<string, ResumableUpload>();
  #closed = false;

  constructor(options: UploadRegistryOptions) {
    this.#options = options;
  }

  get(name: string): ResumableUpload | undefined {
    return this.#byName.get(name);
  }

  /** Begins at offset 0. An earlier upload of that blob goes on only if a call still feeds it. */
  start(name: string, store: BlobStore, digest: Digest): UploadHandle {
    const key = formatDigest(digest);
    const { maxBlobSize } = this.#options;
    for (const earlier of this.#idle.keys()) if (formatDigest(earlier.digest) === key) this.#drop(earlier);
    if (digest.size <= maxBlobSize) this.#trimIdle(maxBlobSize - digest.size);
    const upload = new ResumableUpload(store, digest, (upload) => this.#waitForDuplicate(upload));
    this.#byName.set(name, upload);
    const forget = (): void => {
      this.#unmarkIdle(upload);
      if (this.#byName.get(name) === upload) this.#byName.delete(name);
      if (this.#leaders.get(key) === upload) this.#leaders.delete(key);
    };
    upload.stored.then(forget, forget);
    return this.acquire(upload);
  }

  /** Two calls may hold one upload: a client can reconnect before the server has noticed that it was gone. */
  acquire(upload: ResumableUpload): UploadHandle {
    this.#unmarkIdle(upload);
    this.#addRefs(upload, 1);
    return {
      upload,
      isShared: () => this.#addRefs(upload, 0) > 1,
      [Symbol.dispose]: () => {
        if (this.#addRefs(upload, -1) === 0 && !upload.settled) this.#markIdle(upload);
      },
    };
  }

  [Symbol.dispose](): void {
    this.#closed = true;
    for (const upload of this.#byName.values()) this.#drop(upload);
  }

  /** Ten clients with one new toolchain would evict ten times its size. So one sends it, and the rest find it there. */
  async #waitForDuplicate(upload: ResumableUpload): Promise<void> {
    const { clock, maxBlobSize } = this.#options;
    if (upload.digest.size < maxBlobSize * DEDUPLICATION_FRACTION) return;
    const key = formatDigest(upload.digest);
    for (let leader = this.#leaders.get(key); leader?.store === upload.store; leader = this.#leaders.get(key)) {
      const before = leader.received;
      const ended = await settlesWithin(clock, LEADER_STALL_TIMEOUT, leader.stored);
      if (this.#leaders.get(key) === leader && (ended || leader.received === before)) break;
    }
    this.#leaders.set(key, upload);
  }

  #addRefs(upload: ResumableUpload, change: number): number {
    const count = (this.#refCounts.get(upload) ?? 0) + change;
    this.#refCounts.set(upload, count);
    return count;
  }

  #markIdle(upload: ResumableUpload): void {
    const { clock, idleTimeoutMs, maxBlobSize } = this.#options;
    this.#trimIdle(maxBlobSize * IDLE_BYTES_FRACTION, MAX_IDLE_UPLOADS - 1);
    const cancelExpiry = clock.after(idleTimeoutMs, () => this.#drop(upload));
    this.#idle.set(upload, cancelExpiry);
    if (this.#closed) this.#drop(upload);
  }

  /** Drops those that have waited longest, until the rest are within these bounds. */
  #trimIdle(maxBytes: number, maxCount = MAX_IDLE_UPLOADS): void {
    let bytes = [...this.#idle.keys()].reduce((sum, { received }) => sum + received, 0);
    for (const upload of this.#idle.keys()) {
      if (bytes <= maxBytes && this.#idle.size <= maxCount) return;
      bytes -= upload.received;
      this.#drop(upload);
    }
  }

  #drop(upload: ResumableUpload): void {
    this.#unmarkIdle(upload);
    upload.abandon();
  }

  #unmarkIdle(upload: ResumableUpload): void {
    this.#idle.get(upload)?.();
    this.#idle.delete(upload);
  }
}
