import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { ChunkingSupport } from '../../protocol/chunking.ts';
import { parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import { parseDigestFunction } from '../../protocol/digest-function.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { ChunkingFunction_Value, ContentAddressableStorage } from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { BATCH_READ_CODEC, BATCH_UPDATE_CODEC } from '../../protocol/wire/batch-codecs.ts';
import {
  type CasScope,
  encodeMissingDigests,
  FIND_MISSING_CODEC,
  GET_TREE_CODEC,
} from '../../protocol/wire/cas-codecs.ts';
import type { ServerCall } from '../../transport/grpc/call.ts';
import { defineService, type RpcService, withCodec } from '../../transport/grpc/service.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { batchReadBlobs, batchUpdateBlobs, type CasCall, type CasLimits } from './cas-batches.ts';
import { createLookupCounter } from './lookups.ts';
import { RequestKind, type RequestObserver, reportAndRethrow } from './request-observer.ts';
import type { ScopeAllowances } from './scope-allowances.ts';
import { readTreePages } from './tree-pages.ts';
import { withUploadGuards } from './upload-guards.ts';

interface CasServiceOptions {
  readonly limits: CasLimits;
  readonly metrics: Metrics;
  readonly observer: RequestObserver;
  readonly allowances: ScopeAllowances;
}

/** FindMissingBlobs decodes and looks up this many digests at a time, and yields to other calls in between. */
const DIGESTS_PER_STEP = 5000;

/** Creates the ContentAddressableStorage service. */
export function createCasService(
  stores: InstanceLookup<BlobStore>,
  { limits, metrics, observer, allowances }: CasServiceOptions,
): RpcService {
  const countClientLookups = createLookupCounter(metrics, 'blob');
  const countRunnerLookups = createLookupCounter(metrics, 'runner');
  const resolve = (request: CasScope, call: ServerCall): CasCall => {
    const instance = parseInstanceName(request.instanceName);
    const fn = parseDigestFunction(request.digestFunction);
    const store = withUploadGuards(call.context, stores(instance), allowances);
    // `report` records the call's requests in the request log of the build that made it.
    return { call, store, fn, limits, report: (requests) => observer(call, instance, requests) };
  };

  return defineService(ContentAddressableStorage, {
    // `withCodec` replaces protobuf-es with a custom codec. This one decodes digests on demand, and takes its reply as
    // encoded parts.
    findMissingBlobs: withCodec(FIND_MISSING_CODEC, async (request, call) => {
      const { store, fn, report } = resolve(request, call);
      const kind = RequestKind.FIND_MISSING;
      const reply: Uint8Array[] = [];
      let missingCount = 0;
      while (request.hasMore) {
        if (reply.length > 0) await yieldIfDue();
        const digests = request.takeDigests(DIGESTS_PER_STEP, fn);
        // The whole call is reported as one request that has no digest, whether it fails or succeeds. `pooledSignal`
        // is a cheaper `call.signal`, which is reused for another call once the handler has returned.
        const missing = await store
          .findMissing(digests, call.pooledSignal)
          .catch(reportAndRethrow(report, kind, [undefined]));
        reply.push(...encodeMissingDigests(missing));
        missingCount += missing.length;
      }
      report([{ kind, digest: undefined, code: Code.OK, digestCount: request.count, sent: missingCount }]);
      const countLookups = call.context.isFromRunner ? countRunnerLookups : countClientLookups;
      countLookups(request.count - missingCount, missingCount);
      return reply;
    }),

    batchUpdateBlobs: withCodec(BATCH_UPDATE_CODEC, (request, call) =>
      batchUpdateBlobs(request, resolve(request, call)),
    ),

    batchReadBlobs: withCodec(BATCH_READ_CODEC, (request, call) => batchReadBlobs(request, resolve(request, call))),

    async splitBlob(request, call) {
      const { store, fn } = resolve(request, call);
      const chunks = await requireChunking(store).split(
        parseDigest(request.blobDigest, 'blob_digest', fn),
        call.signal,
      );
      return { chunkDigests: chunks.map(toDigestMessage), chunkingFunction: ChunkingFunction_Value.FAST_CDC_2020 };
    },

    async spliceBlob(request, call) {
      const { store, fn, report } = resolve(request, call);
      const kind = RequestKind.WRITE_BLOB;
      const digest = parseDigest(request.blobDigest, 'blob_digest', fn);
      const chunks = request.chunkDigests.map((chunk) => parseDigest(chunk, 'chunk_digests', digest.fn));
      await requireChunking(store)
        .splice(digest, chunks, call.signal)
        .catch(reportAndRethrow(report, kind, [digest]));
      // `sent` is the bytes transferred. A splice transfers none, because its chunks are already stored.
      report([{ kind, digest, code: Code.OK, sent: 0 }]);
      return { blobDigest: request.blobDigest };
    },

    getTree: withCodec(GET_TREE_CODEC, async function* (request, call) {
      const { store, fn, report } = resolve(request, call);
      const { pageSize, pageToken } = request;
      const kind = RequestKind.READ_TREE;
      const root = parseDigest(request.rootDigest, 'root_digest', fn);
      try {
        yield* readTreePages(store, root, { pageSize, pageToken, limits, signal: call.signal });
      } catch (error) {
        reportAndRethrow(report, kind, [root])(error);
      }
      report([{ kind, digest: root, code: Code.OK, sent: call.context.bytesOut }]);
    }),
  });
}

function requireChunking({ chunking }: BlobStore): ChunkingSupport {
  if (chunking) return chunking;
  throw new KilnError(
    Code.UNIMPLEMENTED,
    "this instance's storage does not support SplitBlob or SpliceBlob; transfer the whole blob with ByteStream",
  );
}
