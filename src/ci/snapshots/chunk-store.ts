import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { type BlobStore, readAll, writeAll } from '../../cache/storage/blob-store.ts';
import { zip } from '../../lib/async/batches.ts';
import { pace } from '../../lib/async/pace.ts';
import { sealAlike, unseal } from '../../lib/crypto/sealing.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { type Blob, blobOf, verifyBlob } from '../../protocol/blob.ts';
import { type Digest, uniqueDigests } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';

const MAX_UNSENT = 128;
const DISK_BLOCK = 4096;

/** A runner's own copies of chunks, a file each, under a size cap. The least recently used go first. */
export class LocalChunks {
  readonly #folder: string;
  readonly #sizes: LRUCache<string, number>;

  static async open(folder: string, maxSize: number): Promise<LocalChunks> {
    mkdirSync(folder, { recursive: true });
    const found: { hash: string; size: number; usedAt: number }[] = [];
    for (const hash of readdirSync(folder)) {
      const { size, mtimeMs: usedAt } = statSync(join(folder, hash));
      found.push({ hash, size, usedAt });
      await pace();
    }
    const chunks = new LocalChunks(folder, maxSize);
    for (const { hash, size } of found.sort((a, b) => a.usedAt - b.usedAt)) chunks.#sizes.set(hash, size);
    return chunks;
  }

  private constructor(folder: string, maxSize: number) {
    this.#folder = folder;
    this.#sizes = new LRUCache({
      maxSize,
      sizeCalculation: (size) => Math.min(maxSize, Math.ceil((size + 1) / DISK_BLOCK) * DISK_BLOCK),
      noDisposeOnSet: true,
      dispose: (_, hash) => rmSync(join(folder, hash), { force: true }),
    });
  }

  /** Unlike `has`, it does not count as a use. */
  holds({ hash }: Digest): boolean {
    return this.#sizes.has(hash);
  }

  has({ hash }: Digest): boolean {
    return this.#sizes.get(hash) !== undefined;
  }

  /** Nothing is synced, since each is checked here. One that is damaged is removed. */
  get(digest: Digest): Blob | undefined {
    if (!this.has(digest)) return undefined;
    const path = join(this.#folder, digest.hash);
    try {
      const blob = verifyBlob(digest, readFileSync(path));
      utimesSync(path, new Date(), new Date());
      return blob;
    } catch {
      this.#sizes.delete(digest.hash);
      return undefined;
    }
  }

  put({ digest, data }: Blob): void {
    if (this.has(digest)) return;
    this.#sizes.set(digest.hash, digest.size);
    const failure = attempt(() => writeFileSync(join(this.#folder, digest.hash), data));
    if (failure) this.#sizes.delete(digest.hash);
  }
}

/** Chunks from this machine if it has them, and else from the CAS. With a key, they are sealed in both places. */
export class ChunkStore {
  uploadedBytes = 0;
  readonly #local: LocalChunks;
  readonly #cas: BlobStore;
  readonly #key: Uint8Array | undefined;
  #unsent: Blob[] = [];

  constructor(local: LocalChunks, cas: BlobStore, key?: Uint8Array) {
    this.#key = key?.length ? key : undefined;
    this.#local = local;
    this.#cas = cas;
  }

  /** How many of them can be had from neither. Asking keeps the others in the CAS. */
  async countMissing(digests: readonly Digest[]): Promise<number> {
    return (await this.#cas.findMissing(uniqueDigests(digests))).filter((digest) => !this.#local.has(digest)).length;
  }

  /** In their order. The caller bounds their size. */
  async read(digests: readonly Digest[]): Promise<Uint8Array[]> {
    const [key, stored] = [this.#key, await this.#readStored(digests)];
    return key ? stored.map((data) => unseal(key, data)) : stored;
  }

  /** It is in the CAS only after `flush`. */
  add(data: Uint8Array): Promise<Digest> {
    return this.#addStored(this.#key ? sealAlike(this.#key, data) : data);
  }

  /** Uploads those that were added and that the CAS lacks. */
  async flush(): Promise<void> {
    const blobs = new Map(this.#unsent.map((blob) => [blob.digest.hash, blob]));
    this.#unsent = [];
    const missing = await this.#cas.findMissing([...blobs.values()].map(({ digest }) => digest));
    await writeAll(
      this.#cas,
      missing.map(({ hash }) => blobs.get(hash) as Blob),
    );
    for (const { size } of missing) this.uploadedBytes += size;
  }

  /** Makes sure that the CAS has chunks that an earlier snapshot brought. */
  async restock(digests: readonly Digest[]): Promise<void> {
    for (const digest of await this.#cas.findMissing(uniqueDigests(digests)))
      for (const data of await this.#readStored([digest])) await this.#addStored(data);
    await this.flush();
  }

  async #readStored(digests: readonly Digest[]): Promise<Uint8Array[]> {
    const found = new Map(digests.map((digest) => [digest, this.#local.get(digest)?.data]));
    const lacking = digests.filter((digest) => !found.get(digest));
    for (const [digest, data] of zip(lacking, await readAll(this.#cas, lacking))) {
      if (!data) throw new KilnError(Code.NOT_FOUND, 'a chunk of it has left the cache');
      this.#local.put(verifyBlob(digest, data));
      found.set(digest, data);
    }
    return digests.map((digest) => found.get(digest) as Uint8Array);
  }

  async #addStored(data: Uint8Array): Promise<Digest> {
    const blob = blobOf(SHA256, data);
    this.#local.put(blob);
    this.#unsent.push(blob);
    await (this.#unsent.length >= MAX_UNSENT ? this.flush() : pace());
    return blob.digest;
  }
}
