import { mapYielding } from '../../lib/async/yield.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { invalidArgument, KilnError } from '../../lib/errors.ts';
import { mapSucceeded, tryOrError } from '../../lib/results.ts';
import { type Blob, blobNotFoundError, verifyBlob } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { Compressor_Value } from '../../protocol/proto/reapi.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import {
  type BatchItemReply,
  type BatchReadRequest,
  type BatchUpdateRequest,
  type BlobUpdate,
  encodeItemStatus,
  NO_BYTES,
} from '../../protocol/wire/batch-codecs.ts';
import type { ByteSpan } from '../../protocol/wire/field-cursor.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { type CacheRequest, getOutcomeCode, RequestKind, reportAndRethrow } from './request-observer.ts';

/*
 * BatchReadBlobs and BatchUpdateBlobs. Each item has its own status, and a long batch yields to other calls. The arrays
 * here are parallel to the request's items, with an error or undefined at the index of an item that failed.
 */

export interface CasLimits extends TreeLimits {
  readonly batchSize: number;
}

/** One call to the CAS, with its instance and digest function resolved. */
export interface CasCall {
  readonly call: ServerCall;
  readonly store: BlobStore;
  /** This is undefined if the request names no digest function. Each hash's length then implies one. */
  readonly fn: DigestFunction | undefined;
  readonly limits: CasLimits;
  /** Reports the outcome of each of the call's items, for the request log of the build that made the call. */
  readonly report: (requests: CacheRequest[]) => void;
}

const { IDENTITY, ZSTD } = Compressor_Value;

export async function batchUpdateBlobs({ updates }: BatchUpdateRequest, cas: CasCall): Promise<BatchItemReply[]> {
  const { call, store, fn, limits, report } = cas;
  checkTotal(
    'requests',
    sum(updates, ({ data }) => data.length),
    limits.batchSize,
    'batch-size',
  );
  const digests = await mapYielding(updates, ({ digest }) => tryReadDigest(digest, fn));
  const validDigests = digests.map(omitFailure);
  const decompressedSize = sum(updates, ({ compressor }, index) =>
    compressor === IDENTITY ? 0 : (validDigests[index]?.size ?? 0),
  );
  checkTotal('requests, once decompressed', decompressedSize, limits.messageSize, 'message-size');
  // Count these bytes against the server's memory limit until the call ends. This throws if they do not fit.
  call.context.reserve(decompressedSize);

  const blobs = await mapYielding(digests, (digest, index) =>
    digest instanceof KilnError ? digest : tryOrError(() => decodeUpdate(updates[index] as BlobUpdate, digest)),
  );
  const kind = RequestKind.WRITE_BLOB;
  // `pooledSignal` aborts if the call is interrupted. It is cheaper than `signal`, but is reused after the call.
  const failures = await mapSucceeded(blobs, (valid) => store.writeMany(valid, call.pooledSignal)).catch(
    reportAndRethrow(report, kind, validDigests),
  );
  report(
    updates.map(({ data, compressor }, index) => ({
      kind,
      digest: validDigests[index],
      code: getOutcomeCode(failures[index]),
      sent: data.length,
      compressed: compressor !== IDENTITY,
    })),
  );
  return mapYielding(updates, ({ digest }, index) => replyWithoutData(digest, failures[index]));
}

export async function batchReadBlobs(request: BatchReadRequest, cas: CasCall): Promise<BatchItemReply[]> {
  const { call, store, fn, limits, report } = cas;
  const digests = await mapYielding(request.digests, (digest) => tryReadDigest(digest, fn));
  const validDigests = digests.map(omitFailure);
  const total = sum(validDigests, (digest) => digest?.size ?? 0);
  checkTotal('digests', total, limits.batchSize, 'batch-size');
  call.context.reserve(total);

  const kind = RequestKind.READ_BLOB;
  const outcomes = await mapSucceeded(digests, (valid) => store.readMany(valid, call.pooledSignal)).catch(
    reportAndRethrow(report, kind, validDigests),
  );
  const replies = await mapYielding(request.digests, (digest, index) => {
    // `readMany` gives undefined for a missing blob. The error is stored in `outcomes` so that the report sees it too.
    outcomes[index] ??= blobNotFoundError(validDigests[index] as Digest);
    const outcome = outcomes[index];
    return outcome instanceof KilnError
      ? replyWithoutData(digest, outcome)
      : encodeReadReply(digest, outcome, request.acceptsZstd);
  });
  report(
    replies.map(({ data, compressor }, index) => ({
      kind,
      digest: validDigests[index],
      code: getOutcomeCode(outcomes[index]),
      sent: data.length,
      compressed: compressor !== IDENTITY,
    })),
  );
  return replies;
}

/** Parses a `Digest` message that the request's codec left encoded. */
function tryReadDigest(encoded: ByteSpan | undefined, fn: DigestFunction | undefined): Digest | KilnError {
  return tryOrError(() => readDigest(encoded, 'digest', fn));
}

function omitFailure(digest: Digest | KilnError): Digest | undefined {
  return digest instanceof KilnError ? undefined : digest;
}

function decodeUpdate({ data, compressor }: BlobUpdate, digest: Digest): Blob {
  if (compressor === IDENTITY) return verifyBlob(digest, data);
  if (compressor === ZSTD) return verifyBlob(digest, decompress(data, digest.size));
  throw invalidArgument('compressor', `${Compressor_Value[compressor] ?? compressor} is not supported; use ZSTD`);
}

/** Compresses a blob only if the client accepts zstd and compression makes the blob smaller. */
function encodeReadReply(digest: ByteSpan, data: Uint8Array, acceptsZstd: boolean): BatchItemReply {
  const frame = acceptsZstd ? compress(data) : data;
  const isSmaller = frame.length < data.length;
  return { digest, status: NO_BYTES, data: isSmaller ? frame : data, compressor: isSmaller ? ZSTD : IDENTITY };
}

function replyWithoutData(digest: ByteSpan | undefined, failure: KilnError | undefined): BatchItemReply {
  return { digest, status: encodeItemStatus(failure), data: NO_BYTES, compressor: IDENTITY };
}

function sum<Item>(items: readonly Item[], getSize: (item: Item, index: number) => number): number {
  return items.reduce((total, item, index) => total + getSize(item, index), 0);
}

function checkTotal(field: string, total: number, limit: number, limitName: string): void {
  if (total <= limit) return;
  const problem = `the batch has ${total} bytes, over the limit of ${limit} (raise it with --limit ${limitName}=SIZE)`;
  throw invalidArgument(field, `use ByteStream or smaller batches: ${problem}`);
}
