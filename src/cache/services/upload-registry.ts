import { type Clock, settlesWithin } from '../../lib/clock.ts';
import { SECOND } from '../../lib/units.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { ResumableUpload } from './resumable-upload.ts';

export interface UploadRegistryOptions {
  /** How long an interrupted upload can be resumed. */
  idleTimeoutMs: number;
  /**
   * The size of the largest blob that all of the stores accept, up to a cap. The registry takes it as a measure of
   * their space: idle uploads must fit in it beside a new upload. The other bounds on space are fractions of it.
   */
  maxBlobSize: number;
  clock: Clock;
}

/** A call's reference to the upload that it feeds. When the last handle is disposed of, the upload becomes idle. */
export interface UploadHandle extends Disposable {
  readonly upload: ResumableUpload;
  /** Returns true if another call also has a handle to the upload. */
  isShared(): boolean;
}

/** Each idle upload holds a file and a buffer. Beyond this many, the one that has been idle longest is dropped. */
const MAX_IDLE_UPLOADS = 256;
/** Idle uploads, apart from the latest, may hold this fraction of `maxBlobSize` in total. */
const IDLE_BYTES_FRACTION = 1 / 10;
/** Concurrent uploads of one blob are serialized if the blob is at least this fraction of `maxBlobSize`. */
const DEDUPLICATION_FRACTION = 1 / 50;
/** If the leading upload of a blob makes no progress for this long, a waiting duplicate takes over. */
const LEADER_STALL_TIMEOUT = 5 * SECOND;

/**
 * Tracks the uploads in progress by resource name, so that clients can resume them. Unfinished uploads take space in
 * the store, so the registry bounds idle ones and serializes duplicates. Disposing of it abandons all uploads.
 */
export class UploadRegistry implements Disposable {
  readonly #options: UploadRegistryOptions;
  readonly #byName = new Map<string, ResumableUpload>();
  readonly #refCounts = new WeakMap<ResumableUpload, number>();
  /** The uploads that no call is feeding, oldest first, each with the function that cancels its expiry. */
  readonly #idle = new Map<ResumableUpload, () => void>();
  /** For each large blob, the upload that is writing to the store while its duplicates wait. */
  readonly #leaders = new Map<string, ResumableUpload>();
  #closed = false;

  constructor(options: UploadRegistryOptions) {
    this.#options = options;
  }

  get(name: string): ResumableUpload | undefined {
    return this.#byName.get(name);
  }

  /** Starts an upload at offset 0. It drops idle uploads of the same blob, and others if it needs their space. */
  start(name: string, store: BlobStore, digest: Digest): UploadHandle {
    const key = formatDigest(digest);
    const { maxBlobSize } = this.#options;
    for (const earlier of this.#idle.keys()) if (formatDigest(earlier.digest) === key) this.#drop(earlier);
    // Keep only the idle uploads that fit beside this one. If this one exceeds the space by itself, dropping them
    // cannot make it fit, so they stay. Whether a blob is too large is for the store to decide.
    if (digest.size <= maxBlobSize) this.#trimIdle(maxBlobSize - digest.size);
    // The upload awaits the callback before it starts to write to the store.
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

  /** Two calls can hold one upload, because a client can reconnect before the server notices its old call is dead. */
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

  /**
   * Waits while another upload of the same large blob makes progress. Otherwise ten clients that upload one new
   * toolchain would evict ten times its size. Once the leader has stored the blob, the others find it and end early.
   */
  async #waitForDuplicate(upload: ResumableUpload): Promise<void> {
    const { clock, maxBlobSize } = this.#options;
    if (upload.digest.size < maxBlobSize * DEDUPLICATION_FRACTION) return;
    const key = formatDigest(upload.digest);
    // Stop waiting if there is no leader, or if it writes to another store, where its copy is of no use to this upload.
    for (let leader = this.#leaders.get(key); leader?.store === upload.store; leader = this.#leaders.get(key)) {
      const before = leader.received;
      const ended = await settlesWithin(clock, LEADER_STALL_TIMEOUT, leader.stored);
      if (this.#leaders.get(key) === leader && (ended || leader.received === before)) break;
    }
    this.#leaders.set(key, upload);
  }

  /** Adds `change` to the upload's reference count, and returns the new count. */
  #addRefs(upload: ResumableUpload, change: number): number {
    const count = (this.#refCounts.get(upload) ?? 0) + change;
    this.#refCounts.set(upload, count);
    return count;
  }

  #markIdle(upload: ResumableUpload): void {
    const { clock, idleTimeoutMs, maxBlobSize } = this.#options;
    // Leave room for the upload that is about to be added.
    this.#trimIdle(maxBlobSize * IDLE_BYTES_FRACTION, MAX_IDLE_UPLOADS - 1);
    const cancelExpiry = clock.after(idleTimeoutMs, () => this.#drop(upload));
    this.#idle.set(upload, cancelExpiry);
    if (this.#closed) this.#drop(upload);
  }

  /** Drops the uploads that have been idle longest, until the rest are within the bounds. */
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
