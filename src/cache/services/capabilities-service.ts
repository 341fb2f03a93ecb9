import type { ChunkingSupport } from '../../protocol/chunking.ts';
import { NODE_PROPERTIES } from '../../protocol/command.ts';
import { DIGEST_FUNCTIONS, SHA256 } from '../../protocol/digest-function.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import {
  type CacheCapabilities,
  Capabilities,
  Compressor_Value,
  SymlinkAbsolutePathStrategy_Value,
} from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { RemoteInstance } from '../../transport/client/remote-instance.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';

/** The features of an instance, and the remote servers behind it whose capabilities restrict its own. */
export interface InstanceFeatures {
  /** The most bytes of blobs in one batch request. */
  readonly batchSize: number;
  readonly maxBlobSize: number;
  /** Whether the instance offers remote execution. */
  readonly executes: boolean;
  /** Whether the action cache allows updates. */
  readonly acceptsResults: boolean;
  /** False if clients transfer blobs directly with `remoteStores`, which then decide batch sizes and compression. */
  readonly servesBlobs: boolean;
  /** The CAS's support for SplitBlob and SpliceBlob, if it has any. */
  readonly chunking: ChunkingSupport | undefined;
  /** The other servers that hold this instance's blobs. */
  readonly remoteStores: readonly RemoteInstance[];
  /** The other servers that hold this instance's action cache. */
  readonly remoteCaches: readonly RemoteInstance[];
}

const ANY_PRIORITY = { priorities: [{ minPriority: -(2 ** 31), maxPriority: 2 ** 31 - 1 }] };

/** Creates the Capabilities service. It advertises only what the instance and the servers behind it all support. */
export function createCapabilitiesService(getFeatures: InstanceLookup<InstanceFeatures>): RpcService {
  return defineService(Capabilities, {
    async getCapabilities({ instanceName }, { context }) {
      const instance = parseInstanceName(instanceName);
      const features = getFeatures(instance);
      const [stores, caches] = await Promise.all([
        fetchCacheCapabilities(features.remoteStores),
        fetchCacheCapabilities(features.remoteCaches),
      ]);
      const directStores = features.servesBlobs ? [] : stores;
      // A server that lists no digest functions restricts none.
      const digestFunctions = DIGEST_FUNCTIONS.map(({ value }) => value).filter((value) =>
        [...stores, ...caches].every(
          ({ digestFunctions }) => digestFunctions.length === 0 || digestFunctions.includes(value),
        ),
      );
      const updateEnabled =
        features.acceptsResults &&
        context.hasPermission('write', 'UpdateActionResult', instance) &&
        caches.every((cache) => cache.actionCacheUpdateCapabilities?.updateEnabled);
      const getCompressors = (list: 'supportedCompressors' | 'supportedBatchUpdateCompressors'): Compressor_Value[] =>
        directStores.every((store) => store[list].includes(Compressor_Value.ZSTD)) ? [Compressor_Value.ZSTD] : [];
      // These are the parameters of content-defined chunking, or undefined if blobs cannot be split and spliced.
      const cdc = await features.chunking?.params();
      return {
        lowApiVersion: { major: 2, minor: 0 },
        highApiVersion: { major: 2, minor: 12 },
        cacheCapabilities: {
          digestFunctions,
          actionCacheUpdateCapabilities: { updateEnabled },
          // Bazel refuses a priority that is not advertised. Eviction goes by last use, whatever the priority.
          cachePriorityCapabilities: ANY_PRIORITY,
          maxBatchTotalSizeBytes: smallestLimit(
            features.batchSize,
            directStores.map((store) => store.maxBatchTotalSizeBytes),
          ),
          maxCasBlobSizeBytes: smallestLimit(
            features.maxBlobSize,
            stores.map((store) => store.maxCasBlobSizeBytes),
          ),
          splitBlobSupport: cdc !== undefined,
          spliceBlobSupport: cdc !== undefined,
          fastCdc2020Params: cdc && { avgChunkSizeBytes: BigInt(cdc.averageSize), seed: cdc.seed },
          symlinkAbsolutePathStrategy: SymlinkAbsolutePathStrategy_Value.ALLOWED,
          supportedCompressors: getCompressors('supportedCompressors'),
          supportedBatchUpdateCompressors: getCompressors('supportedBatchUpdateCompressors'),
        },
        executionCapabilities: features.executes
          ? {
              execEnabled: true,
              digestFunction: digestFunctions[0] ?? SHA256.value,
              digestFunctions,
              executionPriorityCapabilities: ANY_PRIORITY,
              supportedNodeProperties: [...NODE_PROPERTIES],
            }
          : undefined,
      };
    },
  });
}

async function fetchCacheCapabilities(remotes: readonly RemoteInstance[]): Promise<CacheCapabilities[]> {
  const reports = await Promise.all(remotes.map((remote) => remote.capabilities()));
  return reports.flatMap(({ cacheCapabilities }) => cacheCapabilities ?? []);
}

/** Returns the smallest of the limits. In the protocol, 0 means that there is no limit. */
function smallestLimit(localLimit: number, others: readonly bigint[]): bigint {
  return BigInt(Math.min(localLimit, ...others.filter(Boolean).map(Number)));
}
