import { pace } from '../../lib/async/pace.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Chunking } from '../../protocol/chunking.ts';
import { parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import { parseDigestFunction } from '../../protocol/digest-function.ts';
import type { Instances } from '../../protocol/instances.ts';
import { ChunkingFunction_Value, ContentAddressableStorage } from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import { BATCH_READ_CODEC, BATCH_UPDATE_CODEC } from '../../protocol/wire/batch-codecs.ts';
import { type CasScope, encodeMissing, FIND_MISSING_CODEC, GET_TREE_CODEC } from '../../protocol/wire/cas-codecs.ts';
import type { Call } from '../../transport/grpc/call.ts';
import { defineService, type Service, withCodec } from '../../transport/grpc/service.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { type CasCall, type CasLimits, readBatch, updateBatch } from './cas-batches.ts';
import type { Tally } from './lookups.ts';
import { guardedFor } from './secret-guard.ts';
import { treePages } from './tree-pages.ts';
import { failing, RequestKind, type Witness } from './witness.ts';

/** FindMissingBlobs reads, looks up and answers this many digests before it lets other calls run. */
const DIGESTS_AT_ONCE = 5000;

export function casService(
  stores: Instances<BlobStore>,
  { limits, tally, witness }: { limits: CasLimits; tally: Tally; witness: Witness },
): Service {
  const resolve = (request: CasScope, call: Call): CasCall => {
    const instance = parseInstanceName(request.instanceName);
    const fn = parseDigestFunction(request.digestFunction);
    const store = guardedFor(call.visit, stores(instance));
    return { call, store, fn, limits, report: (requests) => witness(call, instance, requests) };
  };

  return defineService(ContentAddressableStorage, {
    findMissingBlobs: withCodec(FIND_MISSING_CODEC, async (request, call) => {
      const { store, fn, report } = resolve(request, call);
      const kind = RequestKind.FIND_MISSING;
      const reply: Uint8Array[] = [];
      let missingCount = 0;
      while (request.hasMore) {
        if (reply.length > 0) await pace();
        const digests = request.takeDigests(DIGESTS_AT_ONCE, fn);
        const missing = await store.findMissing(digests, call.lentSignal).catch(failing(report, kind, [undefined]));
        reply.push(...encodeMissing(missing));
        missingCount += missing.length;
      }
      report([{ kind, digest: undefined, code: Code.OK, asked: request.count, sent: missingCount }]);
      tally(request.count - missingCount, missingCount);
      return reply;
    }),

    batchUpdateBlobs: withCodec(BATCH_UPDATE_CODEC, (request, call) => updateBatch(request, resolve(request, call))),

    batchReadBlobs: withCodec(BATCH_READ_CODEC, (request, call) => readBatch(request, resolve(request, call))),

    async splitBlob(request, call) {
      const { store, fn } = resolve(request, call);
      const chunks = await chunkingOf(store).split(parseDigest(request.blobDigest, 'blob_digest', fn), call.signal);
      return { chunkDigests: chunks.map(toDigestMessage), chunkingFunction: ChunkingFunction_Value.FAST_CDC_2020 };
    },

    async spliceBlob(request, call) {
      const { store, fn, report } = resolve(request, call);
      const kind = RequestKind.WRITE_BLOB;
      const digest = parseDigest(request.blobDigest, 'blob_digest', fn);
      const chunks = request.chunkDigests.map((chunk) => parseDigest(chunk, 'chunk_digests', digest.fn));
      await chunkingOf(store)
        .splice(digest, chunks, call.signal)
        .catch(failing(report, kind, [digest]));
      report([{ kind, digest, code: Code.OK, sent: 0 }]);
      return { blobDigest: request.blobDigest };
    },

    getTree: withCodec(GET_TREE_CODEC, async function* (request, call) {
      const { store, fn, report } = resolve(request, call);
      const { pageSize, pageToken } = request;
      const kind = RequestKind.READ_TREE;
      const root = parseDigest(request.rootDigest, 'root_digest', fn);
      try {
        yield* treePages(store, root, { pageSize, pageToken, limits, signal: call.signal });
      } catch (error) {
        failing(report, kind, [root])(error);
      }
      report([{ kind, digest: root, code: Code.OK, sent: call.visit.bytesOut }]);
    }),
  });
}

function chunkingOf({ chunking }: BlobStore): Chunking {
  if (chunking) return chunking;
  throw new KilnError(Code.UNIMPLEMENTED, "this instance's storage does not keep blobs as chunks");
}
