import { create } from '@bufbuild/protobuf';
import { zip } from '../core/batches.ts';
import { type Blob, blobNotFound, verifyBlob } from '../core/blob.ts';
import { type Digest, parseDigest, toDigestMessage } from '../core/digest.ts';
import { type DigestFunction, parseDigestFunction } from '../core/digest-function.ts';
import { invalidArgument, KilnError } from '../core/errors.ts';
import type { Instances } from '../core/instances.ts';
import { applyToSucceeded, attempt, succeeded } from '../core/outcomes.ts';
import { parseInstanceName } from '../core/resource-name.ts';
import type { TreeLimits } from '../core/tree.ts';
import { compress, decompress } from '../core/zstd.ts';
import {
  type BatchReadBlobsResponse_Response,
  type BatchUpdateBlobsRequest_Request,
  Compressor_Value,
  ContentAddressableStorage,
} from '../proto/reapi.ts';
import { StatusSchema } from '../proto/status.ts';
import { defineService, type Service } from '../rpc/service.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import type { Tally } from './lookups.ts';
import { treePages } from './tree-pages.ts';

export interface CasLimits extends TreeLimits {
  readonly batchSize: number;
}

type PackedRead = Partial<Pick<BatchReadBlobsResponse_Response, 'status' | 'data' | 'compressor'>>;

const OK = create(StatusSchema);

export function casService(stores: Instances<BlobStore>, limits: CasLimits, tally: Tally): Service {
  const target = (request: {
    instanceName: string;
    digestFunction: number;
  }): { store: BlobStore; fn?: DigestFunction } => ({
    store: stores(parseInstanceName(request.instanceName)),
    fn: parseDigestFunction(request.digestFunction),
  });

  return defineService(ContentAddressableStorage, {
    async findMissingBlobs(request, call) {
      const { store, fn } = target(request);
      const digests = request.blobDigests.map((digest, index) => parseDigest(digest, `blob_digests[${index}]`, fn));
      const missing = await store.findMissing(digests, call.signal);
      tally(digests.length - missing.length, missing.length);
      return { missingBlobDigests: missing.map(toDigestMessage) };
    },

    async batchUpdateBlobs(request, call) {
      const { store, fn } = target(request);
      const sent = request.requests.map(({ data }) => data.length);
      checkTotal('requests', sent, limits.batchSize, 'batch-size');
      const items = request.requests.map((item) =>
        attempt(() => ({ item, digest: parseDigest(item.digest, 'digest', fn) })),
      );
      const expanded = succeeded(items).map(({ item, digest }) => (item.compressor ? digest.size : 0));
      call.visit.reserve(checkTotal('requests, once decompressed', expanded, limits.messageSize, 'message-size'));
      const blobs = items.map((parsed) => (parsed instanceof KilnError ? parsed : attempt(() => unpack(parsed))));
      const outcomes = await applyToSucceeded(blobs, (valid) => store.writeMany(valid, call.signal));
      return {
        responses: zip(request.requests, outcomes).map(([{ digest }, failure]) => ({
          digest,
          status: failure?.toStatus() ?? OK,
        })),
      };
    },

    async batchReadBlobs(request, call) {
      const { store, fn } = target(request);
      const digests = request.digests.map((digest) => attempt(() => parseDigest(digest, 'digest', fn)));
      const sizes = succeeded(digests).map(({ size }) => size);
      call.visit.reserve(checkTotal('digests', sizes, limits.batchSize, 'batch-size'));
      const outcomes = await applyToSucceeded(digests, async (valid) =>
        zip(valid, await store.readMany(valid, call.signal)).map(
          ([digest, outcome]) => outcome ?? blobNotFound(digest),
        ),
      );
      const zstd = request.acceptableCompressors.includes(Compressor_Value.ZSTD);
      return {
        responses: zip(request.digests, outcomes).map(([digest, outcome]) => ({ digest, ...pack(outcome, zstd) })),
      };
    },

    getTree(request, call) {
      const { store, fn } = target(request);
      const { pageSize, pageToken } = request;
      const root = parseDigest(request.rootDigest, 'root_digest', fn);
      return treePages(store, root, { pageSize, pageToken, limits, signal: call.signal });
    },
  });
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
