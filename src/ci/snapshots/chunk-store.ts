import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { type BlobStore, readBlobs, writeBlobs } from '../../cache/storage/blob-store.ts';
import { zip } from '../../lib/async/batches.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { decrypt, encryptDeterministically } from '../../lib/crypto/encryption.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type Blob, createBlob, verifyBlob } from '../../protocol/blob.ts';
import { type Digest, uniqueDigests } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';

const MAX_PENDING_UPLOADS = 128;
const DISK_BLOCK_SIZE = 4096;

/**
 * A CI runner's LRU cache, on disk, of the chunks that snapshots are split into. Each is a file named by its
 * hash, whose mtime is its last read.
 */
export class LocalChunkCache {
  readonly #directory: string;
  readonly #sizes: LRUCache<string, number>;

  static async open(directory: string, maxSize: number): Promise<LocalChunkCache> {
    mkdirSync(directory, { recursive: true });
    const found: { hash: string; size: number; usedAt: number }[] = [];
    for (const hash of readdirSync(directory)) {
      const { size, mtimeMs: usedAt } = statSync(join(directory, hash));
      found.push({ hash, size, usedAt });
      await yieldIfDue();
    }
    const chunks = new LocalChunkCache(directory, maxSize);
    for (const { hash, size } of found.sort((a, b) => a.usedAt - b.usedAt)) chunks.#sizes.set(hash, size);
    return chunks;
  }

  private constructor(directory: string, maxSize: number) {
    this.#directory = directory;
    this.#sizes = new LRUCache({
      maxSize,
      // Count whole disk blocks. The `+ 1` and the `min` are for LRUCache, which rejects a size of 0 and would not
      // track an entry larger than `maxSize`.
      sizeCalculation: (size) => Math.min(maxSize, Math.ceil((size + 1) / DISK_BLOCK_SIZE) * DISK_BLOCK_SIZE),
      noDisposeOnSet: true,
      dispose: (_, hash) => rmSync(join(directory, hash), { force: true }),
    });
  }

  /** Returns whether a chunk is cached, without counting that as a use. */
  contains({ hash }: Digest): boolean {
    return this.#sizes.has(hash);
  }

  /** Marks a chunk as recently used, and returns whether it is cached. */
  touch({ hash }: Digest): boolean {
    return this.#sizes.get(hash) !== undefined;
  }

  /** Returns a chunk after verifying its hash, and removes it if it is damaged. So `put` needs no fsync. */
  get(digest: Digest): Blob | undefined {
    if (!this.touch(digest)) return undefined;
    const path = join(this.#directory, digest.hash);
    try {
      const blob = verifyBlob(digest, readFileSync(path));
      utimesSync(path, new Date(), new Date());
      return blob;
    } catch {
      this.#sizes.delete(digest.hash);
      return undefined;
    }
  }

  /** Adds a chunk. A failed write is ignored, since this is only a cache. */
  put({ digest, data }: Pick<Blob, 'digest' | 'data'>): void {
    if (this.touch(digest)) return;
    this.#sizes.set(digest.hash, digest.size);
    const failure = tryOrError(() => writeFileSync(join(this.#directory, digest.hash), data));
    if (failure) this.#sizes.delete(digest.hash);
  }
}

/**
 * Reads and writes snapshot chunks in the CAS, through the runner's local cache. Given a key, it encrypts the chunks in
 * both places. The encryption is deterministic, so that equal chunks are still stored once.
 */
export class SnapshotChunkStore {
  uploadedBytes = 0;
  readonly #local: LocalChunkCache;
  readonly #cas: BlobStore;
  readonly #key: Uint8Array | undefined;
  #pendingUploads: Blob[] = [];

  constructor(local: LocalChunkCache, cas: BlobStore, key?: Uint8Array) {
    // An unset protobuf field is an empty array, which also means no key.
    this.#key = key?.length ? key : undefined;
    this.#local = local;
    this.#cas = cas;
  }

  /**
   * Counts the chunks that are neither in the CAS nor cached locally. The lookup counts as a use of the chunks that it
   * finds, which delays their eviction.
   */
  async countMissing(digests: readonly Digest[]): Promise<number> {
    return (await this.#cas.findMissing(uniqueDigests(digests))).filter((digest) => !this.#local.touch(digest)).length;
  }

  /** Returns the chunks in order, or throws NOT_FOUND. All are held in memory, so the caller must bound their size. */
  async read(digests: readonly Digest[]): Promise<Uint8Array[]> {
    const key = this.#key;
    const stored = await this.#readStored(digests);
    return key ? stored.map((data) => decrypt(key, data)) : stored;
  }

  /** Adds a chunk and returns its digest. The chunk is guaranteed to be in the CAS only after `flush`. */
  add(data: Uint8Array): Promise<Digest> {
    return this.#addStored(this.#key ? encryptDeterministically(this.#key, data) : data);
  }

  /** Uploads the added chunks that the CAS does not already have. */
  async flush(): Promise<void> {
    const blobs = new Map(this.#pendingUploads.map((blob) => [blob.digest.hash, blob]));
    this.#pendingUploads = [];
    const missing = await this.#cas.findMissing([...blobs.values()].map(({ digest }) => digest));
    await writeBlobs(
      this.#cas,
      missing.map(({ hash }) => blobs.get(hash) as Blob),
    );
    for (const { size } of missing) this.uploadedBytes += size;
  }

  /** Uploads again, from the local cache, the chunks inherited from an earlier snapshot that the CAS has evicted. */
  async reuploadMissing(digests: readonly Digest[]): Promise<void> {
    for (const digest of await this.#cas.findMissing(uniqueDigests(digests)))
      for (const data of await this.#readStored([digest])) await this.#addStored(data);
    await this.flush();
  }

  async #readStored(digests: readonly Digest[]): Promise<Uint8Array[]> {
    const found = new Map(digests.map((digest) => [digest, this.#local.get(digest)?.data]));
    const missing = digests.filter((digest) => !found.get(digest));
    for (const [digest, data] of zip(missing, await readBlobs(this.#cas, missing))) {
      if (!data) throw new KilnError(Code.NOT_FOUND, 'a snapshot chunk has been evicted from the cache');
      // The CAS has verified the bytes.
      this.#local.put({ digest, data });
      found.set(digest, data);
    }
    return digests.map((digest) => found.get(digest) as Uint8Array);
  }

  async #addStored(data: Uint8Array): Promise<Digest> {
    const blob = createBlob(SHA256, data);
    this.#local.put(blob);
    this.#pendingUploads.push(blob);
    await (this.#pendingUploads.length >= MAX_PENDING_UPLOADS ? this.flush() : yieldIfDue());
    return blob.digest;
  }
}
