import { formatSize } from '../../../lib/units.ts';
import {
  Capabilities,
  Compressor_Value,
  DigestFunction_Value,
  ServerCapabilitiesSchema,
} from '../../../protocol/proto/reapi.ts';
import { formatTable, report } from '../output.ts';
import type { ClientFlags } from '../remote-options.ts';
import { withRemote } from './connection.ts';
import { asJson, filled } from './display.ts';

export async function showCapabilities(flags: ClientFlags): Promise<void> {
  const offered = await withRemote(flags, (remote) =>
    remote.call(Capabilities.method.getCapabilities, { instanceName: remote.instance }),
  );
  const { cacheCapabilities: cache, executionCapabilities: execution, lowApiVersion, highApiVersion } = offered;
  const names = (values: number[] = [], of: Record<number, string>): string =>
    values.map((value) => of[value] ?? value).join(', ');
  const size = (bytes: bigint | undefined): string => (bytes ? formatSize(Number(bytes)) : 'not limited');
  const rows = filled([
    [
      'API versions',
      [lowApiVersion, highApiVersion].map((version) => `${version?.major ?? 0}.${version?.minor ?? 0}`).join(' to '),
    ],
    ['Digest functions', names(cache?.digestFunctions, DigestFunction_Value)],
    ['Compressors', names(cache?.supportedCompressors, Compressor_Value)],
    ['Largest batch', cache && size(cache.maxBatchTotalSizeBytes)],
    ['Largest blob', cache && size(cache.maxCasBlobSizeBytes)],
    ['Takes results', cache?.actionCacheUpdateCapabilities?.updateEnabled ? 'yes' : 'no'],
    ['Runs actions', execution?.execEnabled ? 'yes' : 'no'],
  ]);
  report(flags, asJson(ServerCapabilitiesSchema, offered), formatTable(rows));
}
