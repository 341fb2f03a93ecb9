import { mapPaced } from '../../lib/async/pace.ts';
import { compress, decompress } from '../../lib/compression/zstd.ts';
import { invalidArgument, KilnError } from '../../lib/errors.ts';
import { applyToSucceeded, attempt } from '../../lib/outcomes.ts';
import { type Blob, blobNotFound, verifyBlob } from '../../protocol/blob.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { Compressor_Value } from '../../protocol/proto/reapi.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import {
  type BatchReadRequest,
  type BatchUpdateRequest,
  type BlobUpdate,
  encodeStatus,
  type ItemReply,
  NO_BYTES,
} from '../../protocol/wire/batch-codecs.ts';
import type { Span } from '../../protocol/wire/field-cursor.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';
import type { Call } from '../../transport/grpc/call.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { type CacheRequest, codeOf, failing, RequestKind } from './witness.ts';

/* BatchReadBlobs and BatchUpdateBlobs. Each item succeeds or fails alone, and a long batch lets other calls run. */

export interface CasLimits extends TreeLimits {
  readonly batchSize: number;
}

/** One call to the CAS, with its instance and digest function resolved. */
export interface CasCall {
  readonly call: Call;
  readonly store: BlobStore;
  readonly fn: DigestFunction | undefined;
  readonly limits: CasLimits;
  readonly report: (requests: CacheRequest[]) => void;
}

const { IDENTITY, ZSTD } = Compressor_Value;

export async function updateBatch({ updates }: BatchUpdateRequest, cas: CasCall): Promise<ItemReply[]> {
  const { call, store, fn, limits, report } = cas;
  checkTotal(
    'requests',
    sum(updates, ({ data }) => data.length),
    limits.batchSize,
    'batch-size',
  );
  const digests = await mapPaced(updates, ({ digest }) => tryReadDigest(digest, fn));
  const named = digests.map(omitFailure);
  const expanded = sum(updates, ({ compressor }, place) => (compressor === IDENTITY ? 0 : (named[place]?.size ?? 0)));
  checkTotal('requests, once decompressed', expanded, limits.messageSize, 'message-size');
  call.visit.reserve(expanded);

  const blobs = await mapPaced(digests, (digest, place) =>
    digest instanceof KilnError ? digest : attempt(() => unpack(updates[place] as BlobUpdate, digest)),
  );
  const kind = RequestKind.WRITE_BLOB;
  const failures = await applyToSucceeded(blobs, (valid) => store.writeMany(valid, call.lentSignal)).catch(
    failing(report, kind, named),
  );
  report(
    updates.map(({ data, compressor }, place) => ({
      kind,
      digest: named[place],
      code: codeOf(failures[place]),
      sent: data.length,
      compressed: compressor !== IDENTITY,
    })),
  );
  return mapPaced(updates, ({ digest }, place) => replyWithoutData(digest, failures[place]));
}

export async function readBatch(request: BatchReadRequest, cas: CasCall): Promise<ItemReply[]> {
  const { call, store, fn, limits, report } = cas;
  const digests = await mapPaced(request.digests, (digest) => tryReadDigest(digest, fn));
  const named = digests.map(omitFailure);
  const total = sum(named, (digest) => digest?.size ?? 0);
  checkTotal('digests', total, limits.batchSize, 'batch-size');
  call.visit.reserve(total);

  const kind = RequestKind.READ_BLOB;
  const outcomes = await applyToSucceeded(digests, (valid) => store.readMany(valid, call.lentSignal)).catch(
    failing(report, kind, named),
  );
  const replies = await mapPaced(request.digests, (digest, place) => {
    outcomes[place] ??= blobNotFound(named[place] as Digest);
    const outcome = outcomes[place];
    return outcome instanceof KilnError
      ? replyWithoutData(digest, outcome)
      : pack(digest, outcome, request.acceptsZstd);
  });
  report(
    replies.map(({ data, compressor }, place) => ({
      kind,
      digest: named[place],
      code: codeOf(outcomes[place]),
      sent: data.length,
      compressed: compressor !== IDENTITY,
    })),
  );
  return replies;
}

function tryReadDigest(encoded: Span | undefined, fn: DigestFunction | undefined): Digest | KilnError {
  return attempt(() => readDigest(encoded, 'digest', fn));
}

function omitFailure(digest: Digest | KilnError): Digest | undefined {
  return digest instanceof KilnError ? undefined : digest;
}

function unpack({ data, compressor }: BlobUpdate, digest: Digest): Blob {
  if (compressor === IDENTITY) return verifyBlob(digest, data);
  if (compressor === ZSTD) return verifyBlob(digest, decompress(data, digest.size));
  throw invalidArgument('compressor', `${Compressor_Value[compressor] ?? compressor} is not supported; use ZSTD`);
}

/** A blob is sent as zstd only if that makes it smaller. */
function pack(digest: Span, data: Uint8Array, acceptsZstd: boolean): ItemReply {
  const frame = acceptsZstd ? compress(data) : data;
  const isSmaller = frame.length < data.length;
  return { digest, status: NO_BYTES, data: isSmaller ? frame : data, compressor: isSmaller ? ZSTD : IDENTITY };
}

function replyWithoutData(digest: Span | undefined, failure: KilnError | undefined): ItemReply {
  return { digest, status: encodeStatus(failure), data: NO_BYTES, compressor: IDENTITY };
}

function sum<Item>(items: readonly Item[], sizeOf: (item: Item, place: number) => number): number {
  return items.reduce((total, item, place) => total + sizeOf(item, place), 0);
}

function checkTotal(field: string, total: number, limit: number, limitName: string): void {
  if (total <= limit) return;
  const problem = `${total} bytes are over the limit ${limitName} (${limit})`;
  throw invalidArgument(field, `${problem}; use ByteStream or smaller batches`);
}
