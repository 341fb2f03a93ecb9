import { forEachConcurrently, inBatches } from '../../lib/async/batches.ts';
import { concat } from '../../lib/bytes.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { Code, hasCode, KilnError, WrongDataError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { MiB } from '../../lib/units.ts';
import { type Blob, type BlobStream, type ByteRange, streamOf, verifyBlob, verifyStream } from '../../protocol/blob.ts';
import type { Chunking } from '../../protocol/chunking.ts';
import { type Digest, formatDigest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import { isUsable } from '../../protocol/fastcdc.ts';
import {
  ChunkingFunction_Value,
  Compressor_Value,
  ContentAddressableStorage,
  type Digest as DigestMessage,
} from '../../protocol/proto/reapi.ts';
import type { Status } from '../../protocol/proto/status.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import { download, upload } from './byte-streams.ts';
import type { Remote } from './remote.ts';
import { withRetries } from './retry.ts';

const { findMissingBlobs, batchReadBlobs, batchUpdateBlobs, splitBlob, spliceBlob } = ContentAddressableStorage.method;

/** Inside the 4 MiB that servers take by default, whatever they advertise. */
const MAX_BATCH_BYTES = 3 * MiB;
/** A digest and its framing, which count towards a message's size though not towards the batch's. */
const ITEM_OVERHEAD = 160;
const DIGESTS_PER_LOOKUP = 10_000;
const CALLS_AT_ONCE = 8;

interface Terms {
  batchBytes: number;
  zstdStreams: boolean;
  zstdBatches: boolean;
}

export interface CasClientOptions {
  /** Use zstd where the server offers it. It pays off across a network, and not on loopback. */
  compress?: boolean;
}

/** A server's CAS, with the methods of a `BlobStore`. It batches, streams and retries, and checks what it downloads. */
export class CasClient {
  readonly #remote: Remote;
  readonly #compress: boolean;

  constructor(remote: Remote, { compress = false }: CasClientOptions = {}) {
    this.#remote = remote;
    this.#compress = compress;
  }

  readonly chunking: Chunking = {
    params: async () => {
      const {
        splitBlobSupport,
        spliceBlobSupport,
        fastCdc2020Params: given,
      } = (await this.#remote.capabilities()).cacheCapabilities ?? {};
      const params = given && { averageSize: Number(given.avgChunkSizeBytes), seed: given.seed };
      return splitBlobSupport && spliceBlobSupport && params && isUsable(params) ? params : undefined;
    },
    split: async (digest, signal) => {
      const { chunkDigests } = await this.#remote.call(splitBlob, this.#chunked(digest), signal);
      return chunkDigests.map((chunk) => parseDigest(chunk, "the server's chunk_digests", digest.fn));
    },
    splice: async (digest, chunks, signal) => {
      const request = { ...this.#chunked(digest), chunkDigests: chunks.map(toDigestMessage) };
      await this.#remote.call(spliceBlob, request, signal).catch((error) => {
        if (!hasCode(error, Code.ALREADY_EXISTS)) throw error;
      });
    },
  };

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const missing = new Set<Digest>();
    const batches = byFunction(digests, (digest) => digest).flatMap((group) => [
      ...inBatches(group, { maxCount: DIGESTS_PER_LOOKUP }),
    ]);
    await forEachConcurrently(batches, CALLS_AT_ONCE, async (batch) => {
      const request = { ...this.#scope(batch), blobDigests: batch.map(toDigestMessage) };
      const reported = new Set(
        (await this.#remote.call(findMissingBlobs, request, signal)).missingBlobDigests.map(wireKey),
      );
      for (const digest of batch) if (reported.has(`${digest.hash}/${digest.size}`)) missing.add(digest);
    });
    return digests.filter((digest) => missing.has(digest));
  }

  async *read(digest: Digest, options: { range?: ByteRange; signal?: AbortSignal } = {}): AsyncGenerator<Uint8Array> {
    const { range = { start: 0, end: digest.size }, signal } = options;
    const { zstdStreams } = await this.#terms();
    const chunks = download(this.#remote, digest, range, { compressed: zstdStreams, signal });
    try {
      yield* range.end - range.start === digest.size ? verifyStream(digest, chunks).chunks : chunks;
    } catch (error) {
      throw blameServer(error);
    }
  }

  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<(Uint8Array | undefined | KilnError)[]> {
    return this.#transfer(digests, (digest) => digest, {
      one: (digest) => concat(this.read(digest, { signal })).catch(absentOrError),
      many: async (batch, { zstdStreams }) => {
        const acceptableCompressors = zstdStreams ? [Compressor_Value.ZSTD] : [];
        const request = { ...this.#scope(batch), digests: batch.map(toDigestMessage), acceptableCompressors };
        const { responses } = await this.#remote.call(batchReadBlobs, request, signal);
        return matchResponses(batch, responses).map((response, index) => {
          if (response instanceof KilnError) return absentOrError(response);
          const digest = batch[index] as Digest;
          const { data, compressor } = response;
          const blob = attempt(() => verifyBlob(digest, compressor ? decompress(data, digest.size) : data));
          return blob instanceof KilnError ? blameServer(blob) : blob.data;
        });
      },
    });
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    await upload(this.#remote, blob, { compressed: (await this.#terms()).zstdStreams, signal });
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<(undefined | KilnError)[]> {
    return this.#transfer<Blob, undefined>(blobs, ({ digest }) => digest, {
      one: async (blob) => {
        await withRetries(this.#remote.retry, signal, () => this.write(streamOf(blob), signal));
        return undefined;
      },
      many: async (batch, { zstdBatches }) => {
        const digests = batch.map(({ digest }) => digest);
        const requests = batch.map(({ digest, data }) => {
          const frame = zstdBatches ? compress(data) : data;
          const body = frame.length < data.length ? { data: frame, compressor: Compressor_Value.ZSTD } : { data };
          return { digest: toDigestMessage(digest), ...body };
        });
        const { responses } = await this.#remote.call(batchUpdateBlobs, { ...this.#scope(digests), requests }, signal);
        return matchResponses(digests, responses).map((response) =>
          response instanceof KilnError ? response : undefined,
        );
      },
    });
  }

  /** Moves small items in batches and large ones alone, several calls at once, and gives each item's outcome. */
  async #transfer<Item, Answer>(
    items: readonly Item[],
    digestOf: (item: Item) => Digest,
    ways: {
      one(item: Item): Promise<Answer | KilnError>;
      many(batch: Item[], terms: Terms): Promise<(Answer | KilnError)[]>;
    },
  ): Promise<(Answer | KilnError)[]> {
    const terms = await this.#terms();
    const sizeOf = (item: Item): number => digestOf(item).size + ITEM_OVERHEAD;
    const limits = { maxCount: Number.POSITIVE_INFINITY, maxBytes: terms.batchBytes, sizeOf };
    const batches = byFunction(items, digestOf).flatMap((group) => [...inBatches(group, limits)]);
    const outcomes = new Map<Item, Answer | KilnError>();
    await forEachConcurrently(batches, CALLS_AT_ONCE, async (batch) => {
      const [first] = batch as [Item];
      const call = sizeOf(first) > terms.batchBytes ? Promise.all([ways.one(first)]) : ways.many(batch, terms);
      const answers = await call.catch((error) => batch.map(() => KilnError.from(error)));
      for (const [index, item] of batch.entries()) outcomes.set(item, answers[index] as Answer | KilnError);
    });
    return items.map((item) => outcomes.get(item) as Answer | KilnError);
  }

  async #terms(): Promise<Terms> {
    const { cacheCapabilities: cache } = await this.#remote.capabilities();
    const useZstd = (offered: Compressor_Value[] = []): boolean =>
      this.#compress && offered.includes(Compressor_Value.ZSTD);
    return {
      batchBytes: Math.min(Number(cache?.maxBatchTotalSizeBytes) || MAX_BATCH_BYTES, MAX_BATCH_BYTES),
      zstdStreams: useZstd(cache?.supportedCompressors),
      zstdBatches: useZstd(cache?.supportedBatchUpdateCompressors),
    };
  }

  #chunked(digest: Digest): { blobDigest: DigestMessage; chunkingFunction: ChunkingFunction_Value } {
    return {
      ...this.#scope([digest]),
      blobDigest: toDigestMessage(digest),
      chunkingFunction: ChunkingFunction_Value.FAST_CDC_2020,
    };
  }

  #scope([first]: readonly Digest[]): { instanceName: string; digestFunction?: number } {
    return { instanceName: this.#remote.instance, digestFunction: first?.fn.value };
  }
}

/** One call names one digest function. */
function byFunction<Item>(items: readonly Item[], digestOf: (item: Item) => Digest): Item[][] {
  const functions = new Set(items.map((item) => digestOf(item).fn));
  return [...functions].map((fn) => items.filter((item) => digestOf(item).fn === fn));
}

/** Each digest's response, or its error. Servers may answer in any order, and a repeated digest only once. */
function matchResponses<Response extends { digest?: DigestMessage; status?: Status }>(
  digests: readonly Digest[],
  responses: readonly Response[],
): (Response | KilnError)[] {
  const byKey = new Map(responses.map((response) => [response.digest && wireKey(response.digest), response]));
  return digests.map((digest) => {
    const response = byKey.get(`${digest.hash}/${digest.size}`);
    if (!response) return new KilnError(Code.UNAVAILABLE, `the server gave no answer for blob ${formatDigest(digest)}`);
    return response.status?.code ? errorFromStatus(response.status) : response;
  });
}

function wireKey({ hash, sizeBytes }: DigestMessage): string {
  return `${hash}/${sizeBytes}`;
}

function absentOrError(error: unknown): KilnError | undefined {
  return hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error);
}

/** Bytes that fail their check are a bad argument when they are uploaded, but lost data when they are downloaded. */
function blameServer(error: unknown): KilnError {
  if (!(error instanceof WrongDataError)) return KilnError.from(error);
  return new KilnError(Code.DATA_LOSS, `the server's ${error.message}`, { cause: error });
}
