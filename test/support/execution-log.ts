import { encodeExecutionLog } from '../../bench/execution-log-writer.ts';
import { compress } from '../../src/lib/compression/zstd.ts';
import { blob } from './blobs.ts';
import { bazelEvent } from './build-events.ts';

/** Returns the blob of a log of these spawns. `SpawnSpec` in bench/execution-log-writer.ts describes a spawn. */
export function executionLog(spawns, options) {
  return blob(compress(Buffer.concat([...encodeExecutionLog(spawns, options)])));
}

/** Returns the event by which Bazel names its log. */
export function executionLogEvent(uri) {
  return bazelEvent('buildToolLogs', { log: [{ name: 'execution_log.binpb.zst', file: { case: 'uri', value: uri } }] });
}

/** Stores a blob, and returns the event that names it as a build's log. */
export async function uploadLogBlob(client, log) {
  await client.put(log);
  const path = [client.remote.instance, 'blobs', log.digest.hash, log.digest.size].filter((part) => part !== '');
  return executionLogEvent(`bytestream://localhost/${path.join('/')}`);
}

/** Stores a log of these spawns, and returns the event to publish. */
export function uploadExecutionLog(client, spawns, options) {
  return uploadLogBlob(client, executionLog(spawns, options));
}
