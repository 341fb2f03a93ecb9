import type { Chunking } from '../../protocol/chunking.ts';
import { NODE_PROPERTIES } from '../../protocol/command.ts';
import { DIGEST_FUNCTIONS, SHA256 } from '../../protocol/digest-function.ts';
import type { Instances } from '../../protocol/instances.ts';
import {
  type CacheCapabilities,
  Capabilities,
  Compressor_Value,
  SymlinkAbsolutePathStrategy_Value,
} from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { Remote } from '../../transport/client/remote.ts';
import { defineService, type Service } from '../../transport/grpc/service.ts';

/** What an instance offers, by itself or through the servers that it stands on. */
export interface Offer {
  readonly batchSize: number;
  readonly maxBlobSize: number;
  readonly executes: boolean;
  readonly takesResults: boolean;
  /** False when clients move blobs to and from `remoteStores` themselves, so that those decide how. */
  readonly servesBlobs: boolean;
  readonly chunking: Chunking | undefined;
  readonly remoteStores: readonly Remote[];
  readonly remoteCaches: readonly Remote[];
}

const ANY_PRIORITY = { priorities: [{ minPriority: -(2 ** 31), maxPriority: 2 ** 31 - 1 }] };

export function capabilitiesService(offers: Instances<Offer>): Service {
  return defineService(Capabilities, {
    async getCapabilities({ instanceName }, { visit }) {
      const instance = parseInstanceName(instanceName);
      const offer = offers(instance);
      const [stores, caches] = await Promise.all([reportsOf(offer.remoteStores), reportsOf(offer.remoteCaches)]);
      const direct = offer.servesBlobs ? [] : stores;
      const digestFunctions = DIGEST_FUNCTIONS.map(({ value }) => value).filter((value) =>
        [...stores, ...caches].every(
          ({ digestFunctions }) => digestFunctions.length === 0 || digestFunctions.includes(value),
        ),
      );
      const updateEnabled =
        offer.takesResults &&
        visit.may('write', 'UpdateActionResult', instance) &&
        caches.every((cache) => cache.actionCacheUpdateCapabilities?.updateEnabled);
      const zstdIn = (list: 'supportedCompressors' | 'supportedBatchUpdateCompressors'): Compressor_Value[] =>
        direct.every((store) => store[list].includes(Compressor_Value.ZSTD)) ? [Compressor_Value.ZSTD] : [];
      const cdc = await offer.chunking?.params();
      return {
        lowApiVersion: { major: 2, minor: 0 },
        highApiVersion: { major: 2, minor: 12 },
        cacheCapabilities: {
          digestFunctions,
          actionCacheUpdateCapabilities: { updateEnabled },
          maxBatchTotalSizeBytes: least(
            offer.batchSize,
            direct.map((store) => store.maxBatchTotalSizeBytes),
          ),
          maxCasBlobSizeBytes: least(
            offer.maxBlobSize,
            stores.map((store) => store.maxCasBlobSizeBytes),
          ),
          splitBlobSupport: cdc !== undefined,
          spliceBlobSupport: cdc !== undefined,
          fastCdc2020Params: cdc && { avgChunkSizeBytes: BigInt(cdc.averageSize), seed: cdc.seed },
          symlinkAbsolutePathStrategy: SymlinkAbsolutePathStrategy_Value.ALLOWED,
          supportedCompressors: zstdIn('supportedCompressors'),
          supportedBatchUpdateCompressors: zstdIn('supportedBatchUpdateCompressors'),
        },
        executionCapabilities: offer.executes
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

async function reportsOf(remotes: readonly Remote[]): Promise<CacheCapabilities[]> {
  const reports = await Promise.all(remotes.map((remote) => remote.capabilities()));
  return reports.flatMap(({ cacheCapabilities }) => cacheCapabilities ?? []);
}

/** On the wire, 0 is no limit. */
function least(own: number, others: readonly bigint[]): bigint {
  return BigInt(Math.min(own, ...others.filter(Boolean).map(Number)));
}
