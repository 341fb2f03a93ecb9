import { formatSize } from '../../../lib/units.ts';
import {
  Capabilities,
  Compressor_Value,
  DigestFunction_Value,
  ServerCapabilitiesSchema,
} from '../../../protocol/proto/reapi.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { omitEmptyRows, toProtoJson } from './display.ts';

export async function showCapabilities(flags: ClientFlags): Promise<void> {
  const capabilities = await withRemote(flags, (remote) =>
    remote.call(Capabilities.method.getCapabilities, { instanceName: remote.instance }),
  );
  const { cacheCapabilities: cache, executionCapabilities: execution, lowApiVersion, highApiVersion } = capabilities;
  const formatNames = (values: number[] = [], enumNames: Record<number, string>): string =>
    values.map((value) => enumNames[value] ?? value).join(', ');
  const formatLimit = (bytes: bigint | undefined): string => (bytes ? formatSize(Number(bytes)) : 'unlimited');
  const rows = omitEmptyRows([
    [
      'API versions',
      [lowApiVersion, highApiVersion].map((version) => `${version?.major ?? 0}.${version?.minor ?? 0}`).join(' to '),
    ],
    ['Digest functions', formatNames(cache?.digestFunctions, DigestFunction_Value)],
    ['Compressors', formatNames(cache?.supportedCompressors, Compressor_Value)],
    ['Max batch size', cache && formatLimit(cache.maxBatchTotalSizeBytes)],
    ['Max blob size', cache && formatLimit(cache.maxCasBlobSizeBytes)],
    ['Action cache writes', cache?.actionCacheUpdateCapabilities?.updateEnabled ? 'yes' : 'no'],
    ['Remote execution', execution?.execEnabled ? 'yes' : 'no'],
  ]);
  // `printResult` prints its second argument with `--json`, and its third otherwise.
  printResult(flags, toProtoJson(ServerCapabilitiesSchema, capabilities), formatTable(rows));
}
