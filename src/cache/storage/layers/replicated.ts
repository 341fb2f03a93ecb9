import { zip } from '../../../lib/async/batches.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { type BlobCopier, copyBlob } from './copier.ts';
import { readFromAny } from './read-from-any.ts';

export interface ReplicatedStoreOptions {
  readonly replicas: readonly StorageBackend[];
  /** Copies a blob to the replicas that are found to lack it. */
  readonly copier: BlobCopier;
  /** Whether `findMissing` queues such copies. `repairOnRead` says the same of `read` and `readMany`. */
  readonly repairOnLookup: boolean;
  readonly repairOnRead: boolean;
  readonly log: Logger;
}

/**
 * Writes every blob to every replica. One replica is enough for a hit or for a batched write. A streamed write depends
 * on the one replica that receives the stream. A miss is reported only if all replicas answer that they lack the blob;
 * otherwise the failure is thrown.
 */
export class ReplicatedStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly #options: ReplicatedStoreOptions;
  /** The last replica that failed a streamed write. Later ones, such as the client's retry, prefer another replica. */
  #lastFailed: StorageBackend | undefined;

  constructor(options: ReplicatedStoreOptions) {
    this.maxBlobSize = Math.min(...options.replicas.map(({ maxBlobSize }) => maxBlobSize));
    this.#options = options;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { missingByReplica, failure } = await this.#findMissingByReplica(digests, signal);
    const missing = digests.filter((digest) => missingByReplica.every(([, missing]) => missing.has(digest)));
    if (failure && missing.length > 0) throw failure;
    if (this.#options.repairOnLookup) this.#repair(digests, missingByReplica);
    return missing;
  }

  async *read(digest: Digest, options?: ReadOptions): AsyncGenerator<Uint8Array> {
    yield* readFromAny(this.#options.replicas, digest, options);
    await this.#repairAfterRead([digest]);
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const outcomes = new Map<Digest, ReadOutcome>();
    for (const replica of this.#options.replicas) {
      const rest = digests.filter((digest) => !(outcomes.get(digest) instanceof Uint8Array));
      if (rest.length === 0) break;
      const answers = await replica.readMany(rest, signal).catch((error) => rest.map(() => KilnError.from(error)));
      // Bytes or an error replace an earlier outcome. A miss is undefined, and must not hide another replica's error.
      for (const [digest, answer] of zip<Digest, ReadOutcome>(rest, answers)) if (answer) outcomes.set(digest, answer);
    }
    await this.#repairAfterRead(digests);
    return digests.map((digest) => outcomes.get(digest));
  }

  /** Writes to one reachable replica, since the stream can be read only once, and then copies from it to the others. */
  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { digest } = blob;
    const { missingByReplica, failure } = await this.#findMissingByReplica([digest], signal);
    // Prefer a replica that already has the blob, since it can end the upload without receiving it. Next, prefer one
    // that did not fail last time.
    const [from] =
      missingByReplica.find(([, missing]) => missing.size === 0) ??
      missingByReplica.find(([replica]) => replica !== this.#lastFailed) ??
      missingByReplica[0] ??
      [];
    if (!from) throw failure;
    await from.write(blob, signal).catch((error) => {
      // Only these codes are the replica's fault. Others, such as a hash mismatch, would recur on any replica.
      if (hasCode(error, Code.UNAVAILABLE, Code.RESOURCE_EXHAUSTED)) this.#lastFailed = from;
      throw error;
    });
    const others = missingByReplica.filter(([replica, missing]) => replica !== from && missing.size > 0);
    await Promise.all(
      others.map(([to]) => copyBlob({ digest, from, to }, signal).catch((error) => this.#logMissedWrite(error))),
    );
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const byReplica = await Promise.all(
      this.#options.replicas.map((replica) =>
        replica.writeMany(blobs, signal).catch((error) => blobs.map(() => KilnError.from(error))),
      ),
    );
    const failure = byReplica.flat().find(Boolean);
    if (failure) this.#logMissedWrite(failure);
    // A blob's write fails only if it failed on every replica.
    return blobs.map((_, index) =>
      byReplica.every((outcomes) => outcomes[index]) ? byReplica[0]?.[index] : undefined,
    );
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    await this.#options.copier.cancel(digests, signal);
    for (const replica of this.#options.replicas) await replica.remove(digests, signal);
  }

  async *list(signal?: AbortSignal): AsyncGenerator<Digest> {
    for (const replica of this.#options.replicas) yield* replica.list(signal);
  }

  /** Asks every replica which digests it lacks. Replicas that fail are left out, and the first failure is returned. */
  async #findMissingByReplica(
    digests: readonly Digest[],
    signal?: AbortSignal,
  ): Promise<{ missingByReplica: MissingByReplica; failure?: KilnError }> {
    const { replicas } = this.#options;
    const answers = await Promise.all(
      replicas.map((replica) => replica.findMissing(digests, signal).catch(KilnError.from)),
    );
    return {
      missingByReplica: zip(replicas, answers).flatMap(
        ([replica, answer]): MissingByReplica => (answer instanceof KilnError ? [] : [[replica, new Set(answer)]]),
      ),
      failure: answers.find((answer) => answer instanceof KilnError),
    };
  }

  async #repairAfterRead(digests: readonly Digest[]): Promise<void> {
    if (this.#options.repairOnRead) this.#repair(digests, (await this.#findMissingByReplica(digests)).missingByReplica);
  }

  /** Queues copies to the replicas that lack a blob. If the queue is full, a later access finds the gap again. */
  #repair(digests: readonly Digest[], missingByReplica: MissingByReplica): void {
    for (const digest of digests) {
      const [from] = missingByReplica.find(([, missing]) => !missing.has(digest)) ?? [];
      if (!from) continue;
      const targets = missingByReplica.filter(([, missing]) => missing.has(digest));
      // `tryEnqueue` is typed to take at least one copy, so the first is passed separately.
      const [first, ...more] = targets.map(([to]) => ({ digest, from, to }));
      if (first) this.#options.copier.tryEnqueue(first, ...more);
    }
  }

  #logMissedWrite(error: unknown): void {
    this.#options.log.warn(`a write to one replica failed: ${KilnError.from(error).message}`);
  }
}

type MissingByReplica = [replica: StorageBackend, missing: ReadonlySet<Digest>][];
