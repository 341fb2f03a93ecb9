import { NODE_PROPERTIES } from '../core/command.ts';
import { DIGEST_FUNCTIONS, SHA256 } from '../core/digest-function.ts';
import type { Instances } from '../core/instances.ts';
import { parseInstanceName } from '../core/resource-name.ts';
import { Capabilities, Compressor_Value, SymlinkAbsolutePathStrategy_Value } from '../proto/reapi.ts';
import { defineService, type Service } from '../rpc/service.ts';

/** What an instance offers. */
export interface Offer {
  readonly batchSize: number;
  readonly maxBlobSize: number;
}

const DIGEST_FUNCTION_VALUES = DIGEST_FUNCTIONS.map(({ value }) => value);
const ANY_PRIORITY = { priorities: [{ minPriority: -(2 ** 31), maxPriority: 2 ** 31 - 1 }] };

export function capabilitiesService(offers: Instances<Offer>): Service {
  return defineService(Capabilities, {
    async getCapabilities({ instanceName }) {
      const { batchSize, maxBlobSize } = offers(parseInstanceName(instanceName));
      return {
        lowApiVersion: { major: 2, minor: 0 },
        highApiVersion: { major: 2, minor: 12 },
        cacheCapabilities: {
          digestFunctions: DIGEST_FUNCTION_VALUES,
          actionCacheUpdateCapabilities: { updateEnabled: true },
          maxBatchTotalSizeBytes: BigInt(batchSize),
          maxCasBlobSizeBytes: BigInt(maxBlobSize),
          symlinkAbsolutePathStrategy: SymlinkAbsolutePathStrategy_Value.ALLOWED,
          supportedCompressors: [Compressor_Value.ZSTD],
          supportedBatchUpdateCompressors: [Compressor_Value.ZSTD],
        },
        executionCapabilities: {
          execEnabled: true,
          digestFunction: SHA256.value,
          digestFunctions: DIGEST_FUNCTION_VALUES,
          executionPriorityCapabilities: ANY_PRIORITY,
          supportedNodeProperties: [...NODE_PROPERTIES],
        },
      };
    },
  });
}
