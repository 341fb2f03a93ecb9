import { forEachConcurrently, splitIntoBatches } from '../../lib/async/batches.ts';
import { concatChunks } from '../../lib/bytes.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { Code, DataMismatchError, hasCode, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { MiB } from '../../lib/units.ts';
import {
  type Blob,
  type BlobStream,
  type ByteRange,
  toBlobStream,
  verifyBlob,
  verifyStream,
} from '../../protocol/blob.ts';
import type { ChunkingSupport } from '../../protocol/chunking.ts';
import { type Digest, formatDigest, parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import { areCdcParamsSupported } from '../../protocol/fastcdc.ts';
import {
  ChunkingFunction_Value,
  Compressor_Value,
  ContentAddressableStorage,
  type Digest as DigestMessage,
} from '../../protocol/proto/reapi.ts';
import type { Status } from '../../protocol/proto/status.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import { readByteStream, writeByteStream } from './bytestream-client.ts';
import type { RemoteInstance } from './remote-instance.ts';
import { withRetries } from './retry.ts';

const { findMissingBlobs, batchReadBlobs, batchUpdateBlobs, splitBlob, spliceBlob } = ContentAddressableStorage.method;

/** This size keeps a batch within gRPC's default 4 MiB message limit, even if a server advertises a larger batch. */
const MAX_BATCH_BYTES = 3 * MiB;
/** Each item's digest and framing take up to about this many bytes of a message, in addition to its data. */
const ITEM_OVERHEAD = 160;
const DIGESTS_PER_LOOKUP = 10_000;
const MAX_CONCURRENT_CALLS = 8;

/** How to transfer blobs, according to the server's capabilities and this client's options. */
interface TransferSettings {
  batchBytes: number;
  zstdStreams: boolean;
  zstdBatches: boolean;
}

export interface CasClientOptions {
  /** Whether to use zstd if the server supports it. Compression pays off across a network, but not on loopback. */
  compress?: boolean;
}

/**
 * A client for a remote CAS, with the same methods as a `BlobStore`. It sends small blobs in batches and large ones
 * through ByteStream, retries transient failures (except in `write`), and verifies each whole blob that it downloads.
 */
export class CasClient {
  readonly #remote: RemoteInstance;
  readonly #compress: boolean;

  constructor(remote: RemoteInstance, { compress = false }: CasClientOptions = {}) {
    this.#remote = remote;
    this.#compress = compress;
  }

  readonly chunking: ChunkingSupport = {
    params: async () => {
      const {
        splitBlobSupport,
        spliceBlobSupport,
        fastCdc2020Params: advertised,
      } = (await this.#remote.capabilities()).cacheCapabilities ?? {};
      const params = advertised && { averageSize: Number(advertised.avgChunkSizeBytes), seed: advertised.seed };
      return splitBlobSupport && spliceBlobSupport && params && areCdcParamsSupported(params) ? params : undefined;
    },
    split: async (digest, signal) => {
      const { chunkDigests } = await this.#remote.call(splitBlob, this.#createChunkingRequest(digest), signal);
      return chunkDigests.map((chunk) => parseDigest(chunk, "the server's chunk_digests", digest.fn));
    },
    splice: async (digest, chunks, signal) => {
      const request = { ...this.#createChunkingRequest(digest), chunkDigests: chunks.map(toDigestMessage) };
      await this.#remote.call(spliceBlob, request, signal).catch((error) => {
        // A server may answer ALREADY_EXISTS if it has the blob, which is as good as success.
        if (!hasCode(error, Code.ALREADY_EXISTS)) throw error;
      });
    },
  };

  async findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const missing = new Set<Digest>();
    const batches = groupByDigestFunction(digests, (digest) => digest).flatMap((group) => [
      ...splitIntoBatches(group, { maxCount: DIGESTS_PER_LOOKUP }),
    ]);
    await forEachConcurrently(batches, MAX_CONCURRENT_CALLS, async (batch) => {
      const request = { ...this.#scope(batch), blobDigests: batch.map(toDigestMessage) };
      const reported = new Set(
        (await this.#remote.call(findMissingBlobs, request, signal)).missingBlobDigests.map(toResponseKey),
      );
      for (const digest of batch) if (reported.has(`${digest.hash}/${digest.size}`)) missing.add(digest);
    });
    return digests.filter((digest) => missing.has(digest));
  }

  /** Streams a blob or a range of it. Throws DATA_LOSS if a whole blob is corrupt. A range cannot be verified. */
  async *read(digest: Digest, options: { range?: ByteRange; signal?: AbortSignal } = {}): AsyncGenerator<Uint8Array> {
    const { range = { start: 0, end: digest.size }, signal } = options;
    const { zstdStreams } = await this.#getSettings();
    const chunks = readByteStream(this.#remote, digest, range, { compressed: zstdStreams, signal });
    try {
      yield* range.end - range.start === digest.size ? verifyStream(digest, chunks).chunks : chunks;
    } catch (error) {
      throw toDownloadError(error);
    }
  }

  /** Returns, for each digest in order, the blob's bytes, undefined if it is missing, or its error. */
  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<(Uint8Array | undefined | KilnError)[]> {
    return this.#transfer(digests, (digest) => digest, {
      one: (digest) => concatChunks(this.read(digest, { signal })).catch(toErrorUnlessNotFound),
      many: async (batch, { zstdStreams }) => {
        // REAPI's `supported_compressors` covers batch reads as well as streams. Only batch uploads have their own
        // list.
        const acceptableCompressors = zstdStreams ? [Compressor_Value.ZSTD] : [];
        const request = { ...this.#scope(batch), digests: batch.map(toDigestMessage), acceptableCompressors };
        const { responses } = await this.#remote.call(batchReadBlobs, request, signal);
        return matchResponses(batch, responses).map((response, index) => {
          if (response instanceof KilnError) return toErrorUnlessNotFound(response);
          const digest = batch[index] as Digest;
          const { data, compressor } = response;
          const blob = tryOrError(() => verifyBlob(digest, compressor ? decompress(data, digest.size) : data));
          return blob instanceof KilnError ? toDownloadError(blob) : blob.data;
        });
      },
    });
  }

  /** Uploads a blob in a single attempt, because its stream can be read only once. */
  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    await writeByteStream(this.#remote, blob, { compressed: (await this.#getSettings()).zstdStreams, signal });
  }

  /** Returns, for each blob in order, undefined if it was stored, or its error. */
  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<(undefined | KilnError)[]> {
    return this.#transfer<Blob, undefined>(blobs, ({ digest }) => digest, {
      one: async (blob) => {
        await withRetries(this.#remote.retry, signal, () => this.write(toBlobStream(blob), signal));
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

  /**
   * Transfers small items in batches with `many`, and each item that is too large for a batch with `one`. Returns each
   * item's outcome, in order. If a whole call fails, its error becomes the outcome of all of its items.
   */
  async #transfer<Item, Result>(
    items: readonly Item[],
    getDigest: (item: Item) => Digest,
    methods: {
      one(item: Item): Promise<Result | KilnError>;
      many(batch: Item[], settings: TransferSettings): Promise<(Result | KilnError)[]>;
    },
  ): Promise<(Result | KilnError)[]> {
    const settings = await this.#getSettings();
    const getSize = (item: Item): number => getDigest(item).size + ITEM_OVERHEAD;
    const limits = { maxCount: Number.POSITIVE_INFINITY, maxBytes: settings.batchBytes, getSize };
    const batches = groupByDigestFunction(items, getDigest).flatMap((group) => [...splitIntoBatches(group, limits)]);
    const outcomes = new Map<Item, Result | KilnError>();
    await forEachConcurrently(batches, MAX_CONCURRENT_CALLS, async (batch) => {
      const [first] = batch as [Item];
      // An item that is too large for a batch always comes in a batch of its own.
      const call =
        getSize(first) > settings.batchBytes ? Promise.all([methods.one(first)]) : methods.many(batch, settings);
      const results = await call.catch((error) => batch.map(() => KilnError.from(error)));
      for (const [index, item] of batch.entries()) outcomes.set(item, results[index] as Result | KilnError);
    });
    return items.map((item) => outcomes.get(item) as Result | KilnError);
  }

  async #getSettings(): Promise<TransferSettings> {
    const { cacheCapabilities: cache } = await this.#remote.capabilities();
    const useZstd = (supported: Compressor_Value[] = []): boolean =>
      this.#compress && supported.includes(Compressor_Value.ZSTD);
    return {
      batchBytes: Math.min(Number(cache?.maxBatchTotalSizeBytes) || MAX_BATCH_BYTES, MAX_BATCH_BYTES),
      zstdStreams: useZstd(cache?.supportedCompressors),
      zstdBatches: useZstd(cache?.supportedBatchUpdateCompressors),
    };
  }

  #createChunkingRequest(digest: Digest): { blobDigest: DigestMessage; chunkingFunction: ChunkingFunction_Value } {
    return {
      ...this.#scope([digest]),
      blobDigest: toDigestMessage(digest),
      chunkingFunction: ChunkingFunction_Value.FAST_CDC_2020,
    };
  }

  /** Returns the fields that every request has. The digests must all have the same function. */
  #scope([first]: readonly Digest[]): { instanceName: string; digestFunction?: number } {
    return { instanceName: this.#remote.instance, digestFunction: first?.fn.value };
  }
}

/** Groups items by digest function, because one request can name only one function. */
function groupByDigestFunction<Item>(items: readonly Item[], getDigest: (item: Item) => Digest): Item[][] {
  const functions = new Set(items.map((item) => getDigest(item).fn));
  return [...functions].map((fn) => items.filter((item) => getDigest(item).fn === fn));
}

/** Returns each digest's response or error. A server may respond in any order, and only once for a repeated digest. */
function matchResponses<Response extends { digest?: DigestMessage; status?: Status }>(
  digests: readonly Digest[],
  responses: readonly Response[],
): (Response | KilnError)[] {
  const byKey = new Map(responses.map((response) => [response.digest && toResponseKey(response.digest), response]));
  return digests.map((digest) => {
    const response = byKey.get(`${digest.hash}/${digest.size}`);
    if (!response) {
      return new KilnError(Code.UNAVAILABLE, `the server's batch response omits blob ${formatDigest(digest)}`);
    }
    return response.status?.code ? errorFromStatus(response.status) : response;
  });
}

function toResponseKey({ hash, sizeBytes }: DigestMessage): string {
  return `${hash}/${sizeBytes}`;
}

function toErrorUnlessNotFound(error: unknown): KilnError | undefined {
  return hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error);
}

/**
 * Turns a digest mismatch into DATA_LOSS. Its own code, INVALID_ARGUMENT, would blame the caller for the server's
 * fault.
 */
function toDownloadError(error: unknown): KilnError {
  if (!(error instanceof DataMismatchError)) return KilnError.from(error);
  return new KilnError(Code.DATA_LOSS, `the server's ${error.message}`, { cause: error });
}
