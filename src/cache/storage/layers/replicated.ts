import { zip } from '../../../lib/async/batches.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { Backend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { type Copier, copyBlob } from './copier.ts';
import { readFromAny } from './first-available.ts';

export interface ReplicatedParts {
  readonly replicas: readonly Backend[];
  /** Mends a replica that is seen to lack a blob. */
  readonly copier: Copier;
  readonly mendOnLookup: boolean;
  readonly mendOnRead: boolean;
  readonly log: Logger;
}

/** Every blob in every replica. One that has a blob is enough; a miss needs the word of all. */
export class ReplicatedStore implements Backend {
  readonly maxBlobSize: number;
  readonly #parts: ReplicatedParts;
  /** The last that was given a stream and failed. The client's next try goes to another. */
  #suspect: Backend | undefined;

  constructor(parts: ReplicatedParts) {
    this.maxBlobSize = Math.min(...parts.replicas.map(({ maxBlobSize }) => maxBlobSize));
    this.#parts = parts;
  }

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { lacks, failure } = await this.#survey(digests, signal);
    const missing = digests.filter((digest) => lacks.every(([, missing]) => missing.has(digest)));
    if (failure && missing.length > 0) throw failure;
    if (this.#parts.mendOnLookup) this.#mend(digests, lacks);
    return missing;
  }

  async *read(digest: Digest, options?: ReadOptions): AsyncGenerator<Uint8Array> {
    yield* readFromAny(this.#parts.replicas, digest, options);
    await this.#mendAfterRead([digest]);
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const outcomes = new Map<Digest, ReadOutcome>();
    for (const replica of this.#parts.replicas) {
      const rest = digests.filter((digest) => !(outcomes.get(digest) instanceof Uint8Array));
      if (rest.length === 0) break;
      const answers = await replica.readMany(rest, signal).catch((error) => rest.map(() => KilnError.from(error)));
      for (const [digest, answer] of zip<Digest, ReadOutcome>(rest, answers)) if (answer) outcomes.set(digest, answer);
    }
    await this.#mendAfterRead(digests);
    return digests.map((digest) => outcomes.get(digest));
  }

  /** The stream goes to one replica that is up, and from there to the others. */
  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { digest } = blob;
    const { lacks, failure } = await this.#survey([digest], signal);
    const [from] =
      lacks.find(([, missing]) => missing.size === 0) ??
      lacks.find(([replica]) => replica !== this.#suspect) ??
      lacks[0] ??
      [];
    if (!from) throw failure;
    await from.write(blob, signal).catch((error) => {
      if (hasCode(error, Code.UNAVAILABLE, Code.RESOURCE_EXHAUSTED)) this.#suspect = from;
      throw error;
    });
    const others = lacks.filter(([replica, missing]) => replica !== from && missing.size > 0);
    await Promise.all(others.map(([to]) => copyBlob({ digest, from, to }, signal).catch((error) => this.#warn(error))));
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const byReplica = await Promise.all(
      this.#parts.replicas.map((replica) =>
        replica.writeMany(blobs, signal).catch((error) => blobs.map(() => KilnError.from(error))),
      ),
    );
    const failure = byReplica.flat().find(Boolean);
    if (failure) this.#warn(failure);
    return blobs.map((_, index) =>
      byReplica.every((outcomes) => outcomes[index]) ? byReplica[0]?.[index] : undefined,
    );
  }

  async remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    for (const replica of this.#parts.replicas) await replica.remove(digests, signal);
  }

  async *list(signal?: AbortSignal): AsyncGenerator<Digest> {
    for (const replica of this.#parts.replicas) yield* replica.list(signal);
  }

  /** What each replica that answers lacks, and why another did not answer. */
  async #survey(digests: readonly Digest[], signal?: AbortSignal): Promise<{ lacks: Lacks; failure?: KilnError }> {
    const { replicas } = this.#parts;
    const answers = await Promise.all(
      replicas.map((replica) => replica.findMissing(digests, signal).catch(KilnError.from)),
    );
    return {
      lacks: zip(replicas, answers).flatMap(
        ([replica, answer]): Lacks => (answer instanceof KilnError ? [] : [[replica, new Set(answer)]]),
      ),
      failure: answers.find((answer) => answer instanceof KilnError),
    };
  }

  async #mendAfterRead(digests: readonly Digest[]): Promise<void> {
    if (this.#parts.mendOnRead) this.#mend(digests, (await this.#survey(digests)).lacks);
  }

  /** What does not fit the queue is noticed again at its next use. */
  #mend(digests: readonly Digest[], lacks: Lacks): void {
    for (const digest of digests) {
      const [from] = lacks.find(([, missing]) => !missing.has(digest)) ?? [];
      const [first, ...more] = from
        ? lacks.filter(([, missing]) => missing.has(digest)).map(([to]) => ({ digest, from, to }))
        : [];
      if (first) this.#parts.copier.offer(first, ...more);
    }
  }

  #warn(error: unknown): void {
    this.#parts.log.warn(`a replica missed a write: ${KilnError.from(error).message}`);
  }
}

type Lacks = [replica: Backend, missing: ReadonlySet<Digest>][];
