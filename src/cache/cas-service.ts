import { create } from '@bufbuild/protobuf';
import { zip } from '../core/batches.ts';
import { type Blob, blobNotFound, verifyBlob } from '../core/blob.ts';
import type { Chunking } from '../core/chunking.ts';
import { type Digest, parseDigest, toDigestMessage } from '../core/digest.ts';
import { type DigestFunction, parseDigestFunction } from '../core/digest-function.ts';
import { Code, invalidArgument, KilnError } from '../core/errors.ts';
import { freeze } from '../core/frozen.ts';
import type { Instances } from '../core/instances.ts';
import { applyToSucceeded, attempt, succeeded } from '../core/outcomes.ts';
import { parseInstanceName } from '../core/resource-name.ts';
import type { TreeLimits } from '../core/tree.ts';
import { compress, decompress } from '../core/zstd.ts';
import {
  type BatchReadBlobsResponse_Response,
  type BatchUpdateBlobsRequest_Request,
  ChunkingFunction_Value,
  Compressor_Value,
  ContentAddressableStorage,
} from '../proto/reapi.ts';
import { StatusSchema } from '../proto/status.ts';
import type { Call } from '../rpc/call.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import type { Tally } from './lookups.ts';
import { guardedFor } from './secret-guard.ts';
import { treePages } from './tree-pages.ts';
import { type CacheRequest, codeOf, failing, RequestKind, type Witness } from './witness.ts';

export interface CasLimits extends TreeLimits {
  readonly batchSize: number;
}

type PackedRead = Partial<Pick<BatchReadBlobsResponse_Response, 'status' | 'data' | 'compressor'>>;

interface Target {
  readonly store: BlobStore;
  readonly fn: DigestFunction | undefined;
  readonly report: (requests: CacheRequest[]) => void;
}

/** More than fit in the 4 MiB that clients keep a message to. An item that fails costs far more than its bytes. */
const MAX_BATCH_ITEMS = 120_000;
const OK = freeze(create(StatusSchema));

export function casService(
  stores: Instances<BlobStore>,
  { limits, tally, witness }: { limits: CasLimits; tally: Tally; witness: Witness },
): Service {
  const target = (request: { instanceName: string; digestFunction: number }, call: Call): Target => {
    const instance = parseInstanceName(request.instanceName);
    const fn = parseDigestFunction(request.digestFunction);
    return {
      store: guardedFor(call.visit, stores(instance)),
      fn,
      report: (requests) => witness(call, instance, requests),
    };
  };

  return defineService(ContentAddressableStorage, {
    async findMissingBlobs(request, call) {
      const { store, fn, report } = target(request, call);
      const digests = request.blobDigests.map((digest, index) => parseDigest(digest, `blob_digests[${index}]`, fn));
      const kind = RequestKind.FIND_MISSING;
      const missing = await store.findMissing(digests, call.lentSignal).catch(failing(report, kind, [undefined]));
      report([{ kind, digest: undefined, code: Code.OK, asked: digests.length, sent: missing.length }]);
      tally(digests.length - missing.length, missing.length);
      return { missingBlobDigests: missing.map(toDigestMessage) };
    },

    async batchUpdateBlobs(request, call) {
      const { store, fn, report } = target(request, call);
      checkCount('requests', request.requests);
      const sent = request.requests.map(({ data }) => data.length);
      checkTotal('requests', sent, limits.batchSize, 'batch-size');
      const items = request.requests.map((item) =>
        attempt(() => ({ item, digest: parseDigest(item.digest, 'digest', fn) })),
      );
      const expanded = succeeded(items).map(({ item, digest }) => (item.compressor ? digest.size : 0));
      call.visit.reserve(checkTotal('requests, once decompressed', expanded, limits.messageSize, 'message-size'));
      const blobs = items.map((parsed) => (parsed instanceof KilnError ? parsed : attempt(() => unpack(parsed))));
      const kind = RequestKind.WRITE_BLOB;
      const named = items.map((parsed) => (parsed instanceof KilnError ? undefined : parsed.digest));
      const outcomes = await applyToSucceeded(blobs, (valid) => store.writeMany(valid, call.lentSignal)).catch(
        failing(report, kind, named),
      );
      report(
        request.requests.map(({ data, compressor }, index) => ({
          kind,
          digest: named[index],
          code: codeOf(outcomes[index]),
          sent: data.length,
          compressed: compressor !== Compressor_Value.IDENTITY,
        })),
      );
      return {
        responses: zip(request.requests, outcomes).map(([{ digest }, failure]) => ({
          digest,
          status: failure?.toStatus() ?? OK,
        })),
      };
    },

    async batchReadBlobs(request, call) {
      const { store, fn, report } = target(request, call);
      checkCount('digests', request.digests);
      const digests = request.digests.map((digest) => attempt(() => parseDigest(digest, 'digest', fn)));
      const sizes = succeeded(digests).map(({ size }) => size);
      call.visit.reserve(checkTotal('digests', sizes, limits.batchSize, 'batch-size'));
      const kind = RequestKind.READ_BLOB;
      const named = digests.map((digest) => (digest instanceof KilnError ? undefined : digest));
      const outcomes = await applyToSucceeded(digests, async (valid) =>
        zip(valid, await store.readMany(valid, call.lentSignal)).map(
          ([digest, outcome]) => outcome ?? blobNotFound(digest),
        ),
      ).catch(failing(report, kind, named));
      const zstd = request.acceptableCompressors.includes(Compressor_Value.ZSTD);
      const responses = zip(request.digests, outcomes).map(([digest, outcome]) => ({ digest, ...pack(outcome, zstd) }));
      report(
        responses.map(({ data, compressor }, index) => ({
          kind,
          digest: named[index],
          code: codeOf(outcomes[index]),
          sent: data?.length,
          compressed: compressor !== undefined,
        })),
      );
      return { responses };
    },

    async splitBlob(request, call) {
      const { store, fn } = target(request, call);
      const chunks = await chunkingOf(store).split(parseDigest(request.blobDigest, 'blob_digest', fn), call.signal);
      return { chunkDigests: chunks.map(toDigestMessage), chunkingFunction: ChunkingFunction_Value.FAST_CDC_2020 };
    },

    async spliceBlob(request, call) {
      const { store, fn, report } = target(request, call);
      const [kind, digest] = [RequestKind.WRITE_BLOB, parseDigest(request.blobDigest, 'blob_digest', fn)];
      const chunks = request.chunkDigests.map((chunk) => parseDigest(chunk, 'chunk_digests', digest.fn));
      await chunkingOf(store)
        .splice(digest, chunks, call.signal)
        .catch(failing(report, kind, [digest]));
      report([{ kind, digest, code: Code.OK, sent: 0 }]);
      return { blobDigest: request.blobDigest };
    },

    async *getTree(request, call) {
      const { store, fn, report } = target(request, call);
      const { pageSize, pageToken } = request;
      const [kind, root] = [RequestKind.READ_TREE, parseDigest(request.rootDigest, 'root_digest', fn)];
      try {
        yield* treePages(store, root, { pageSize, pageToken, limits, signal: call.signal });
      } catch (error) {
        failing(report, kind, [root])(error);
      }
      report([{ kind, digest: root, code: Code.OK, sent: call.visit.bytesOut }]);
    },
  });
}

function chunkingOf({ chunking }: BlobStore): Chunking {
  if (chunking) return chunking;
  throw new KilnError(Code.UNIMPLEMENTED, "this instance's storage does not keep blobs as chunks");
}

function unpack({ item, digest }: { item: BatchUpdateBlobsRequest_Request; digest: Digest }): Blob {
  if (item.compressor === Compressor_Value.IDENTITY) return verifyBlob(digest, item.data);
  if (item.compressor === Compressor_Value.ZSTD) return verifyBlob(digest, decompress(item.data, digest.size));
  throw invalidArgument(
    'compressor',
    `${Compressor_Value[item.compressor] ?? item.compressor} is not supported; use ZSTD`,
  );
}

function pack(outcome: Uint8Array | KilnError, zstd: boolean): PackedRead {
  if (outcome instanceof KilnError) return { status: outcome.toStatus() };
  const frame = zstd ? compress(outcome) : outcome;
  return frame.length < outcome.length
    ? { status: OK, data: frame, compressor: Compressor_Value.ZSTD }
    : { status: OK, data: outcome };
}

function checkCount(field: string, { length }: readonly unknown[]): void {
  if (length > MAX_BATCH_ITEMS)
    throw invalidArgument(field, `a batch has at most ${MAX_BATCH_ITEMS} items, not ${length}`);
}

function checkTotal(field: string, sizes: readonly number[], limit: number, name: string): number {
  const total = sizes.reduce((sum, size) => sum + size, 0);
  if (total > limit) {
    throw invalidArgument(
      field,
      `${total} bytes are over the limit ${name} (${limit}); use ByteStream or smaller batches`,
    );
  }
  return total;
}
