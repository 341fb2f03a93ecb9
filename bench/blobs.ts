// Blobs for the loads, and the calls that store them and look them up.
import { hash, randomBytes } from 'node:crypto';
import { ContentAddressableStorage } from '../dist/protocol/proto/reapi.js';
import { bytesField, digestField, FieldReader, frame, LENGTH_PREFIX_SIZE } from './messages.ts';
import { checkAnswer, type Target } from './target.ts';

const { batchUpdateBlobs, findMissingBlobs } = ContentAddressableStorage.method;
const MAX_BATCH_BYTES = 2 ** 20;
const MAX_BATCH_BLOBS = 2000;
const PLACEHOLDER_HASH = '#'.repeat(64);

/**
 * Distinct blobs of one size that no server has seen. Blob `n` starts at byte `n` of one random buffer, so ten million
 * blobs take ten megabytes. The size must be at least 16 bytes, or two blobs might be equal.
 */
export class BlobSet {
  readonly count: number;
  readonly size: number;
  readonly #bytes: Buffer;
  /** One encoded entry of a BatchUpdateBlobs request, with placeholders for the hash and the data. */
  readonly #batchEntry: Buffer;

  constructor(count: number, size: number) {
    this.count = count;
    this.size = size;
    this.#bytes = randomBytes(count + size);
    const entry = bytesField(2, digestField(1, PLACEHOLDER_HASH, size) + bytesField(2, '\0'.repeat(size)));
    this.#batchEntry = Buffer.from(entry, 'latin1');
  }

  data(number: number): Buffer {
    if (number >= this.count) throw new Error(`the load has used all of its ${this.count} blobs: run it for less time`);
    return this.#bytes.subarray(number, number + this.size);
  }

  hash(number: number): string {
    return hash('sha256', this.data(number));
  }

  hashes(): string[] {
    return Array.from({ length: this.count }, (_, number) => this.hash(number));
  }

  /** Encodes a BatchUpdateBlobs request for `count` blobs, from number `first` on. */
  encodeBatch(first: number, count: number): Buffer {
    const entry = this.#batchEntry;
    const hashOffset = entry.indexOf(PLACEHOLDER_HASH);
    const request = Buffer.allocUnsafe(LENGTH_PREFIX_SIZE + count * entry.length).fill(entry, LENGTH_PREFIX_SIZE);
    request[0] = 0;
    request.writeUInt32BE(count * entry.length, 1);
    for (let index = 0; index < count; index++) {
      const data = this.data(first + index);
      const start = LENGTH_PREFIX_SIZE + index * entry.length;
      request.latin1Write(hash('sha256', data), start + hashOffset);
      request.set(data, start + entry.length - this.size);
    }
    return request;
  }
}

/** Calls `task` with each number below `count`, with at most `concurrency` calls in progress. */
export async function forEachNumber(
  count: number,
  concurrency: number,
  task: (number: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  const work = async () => {
    while (next < count) await task(next++);
  };
  await Promise.all(Array.from({ length: concurrency }, work));
}

/** Stores `count` blobs of a set in one call, and checks that each was accepted. */
export async function writeBatch(target: Target, blobs: BlobSet, first: number, count: number): Promise<void> {
  const responses = new FieldReader(await target.send(batchUpdateBlobs, [blobs.encodeBatch(first, count)]));
  let accepted = 0;
  while (responses.find(1)) {
    const response = responses.message();
    const hasErrorCode = response.find(2) && response.message().find(1);
    if (!hasErrorCode) accepted++;
  }
  checkAnswer(accepted === count, `${target.name} accepted only part of a batch`);
}

/** Stores the blobs of a set whose numbers are from `start` up to `end`. */
export async function storeBlobs(target: Target, blobs: BlobSet, start = 0, end = blobs.count): Promise<void> {
  const batchSize = Math.min(MAX_BATCH_BLOBS, Math.ceil(MAX_BATCH_BYTES / blobs.size));
  await forEachNumber(Math.ceil((end - start) / batchSize), 16, (batch) => {
    const first = start + batch * batchSize;
    return writeBatch(target, blobs, first, Math.min(batchSize, end - first));
  });
}

/** Bytes with their SHA-256 digest, in the form that BatchUpdateBlobs takes. */
export interface HashedBlob {
  readonly data: Buffer;
  readonly digest: { readonly hash: string; readonly sizeBytes: bigint };
}

export function hashBlob(data: Buffer): HashedBlob {
  return { data, digest: { hash: hash('sha256', data), sizeBytes: BigInt(data.length) } };
}

/** Encodes a FindMissingBlobs request for blobs of one size. */
export function encodeLookup(hashes: readonly string[], size: number): Buffer {
  return frame(hashes.map((hash) => digestField(2, hash, size)).join(''));
}

export type LookupCall = (target: Target) => Promise<void>;

interface Lookup {
  readonly present: readonly string[];
  readonly absent: readonly string[];
  readonly size: number;
}

/**
 * Returns a function that makes one FindMissingBlobs call, and checks that exactly the `absent` hashes are missing.
 * Once a response has passed that check, a later one with the same bytes is not parsed.
 */
export function prepareLookup({ present, absent, size }: Lookup): LookupCall {
  const mixed = present.flatMap((hash, index) => [hash, ...absent.slice(index, index + 1)]);
  const request = [encodeLookup([...mixed, ...absent.slice(present.length)], size)];
  const expected = absent.toSorted().join();
  const goodAnswers = new WeakMap<Target, Buffer>();
  return async (target) => {
    const body = await target.send(findMissingBlobs, request);
    if (goodAnswers.get(target)?.equals(body)) return;
    const missing = [];
    for (const digests = new FieldReader(body); digests.find(2); ) missing.push(digests.hash());
    checkAnswer(
      missing.sort().join() === expected,
      `${target.name} has ${missing.length} missing, not ${absent.length}`,
    );
    goodAnswers.set(target, body);
  };
}
