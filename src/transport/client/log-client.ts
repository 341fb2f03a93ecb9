import { sliceBytes } from '../../lib/bytes.ts';
import { MiB } from '../../lib/units.ts';
import { ByteStream } from '../../protocol/proto/bytestream.ts';
import { type LogStream, LogStreamService } from '../../protocol/proto/logstream.ts';
import type { RemoteInstance } from './remote-instance.ts';
import { backOffOrThrow, toResumePolicy, withRetries } from './retry.ts';

/** Creates a log stream. `owner` is the stream's parent resource, without the instance name. */
export function createRemoteLog(remote: RemoteInstance, owner: string, signal?: AbortSignal): Promise<LogStream> {
  const parent = remote.instance === '' ? owner : `${remote.instance}/${owner}`;
  return remote.call(LogStreamService.method.createLogStream, { parent }, signal);
}

/** Yields a log stream's bytes as they are written, until it is finished. After a transient failure, it resumes. */
export async function* followRemoteLog(
  { channel, headers, retry }: RemoteInstance,
  resourceName: string,
  { offset = 0, signal }: { offset?: number; signal?: AbortSignal } = {},
): AsyncGenerator<Uint8Array> {
  let position = offset;
  for (let failures = 0; ; failures++) {
    try {
      const request = { resourceName, readOffset: BigInt(position) };
      for await (const { data } of channel.serverStream(ByteStream.method.read, request, { signal, headers })) {
        position += data.length;
        failures = 0;
        yield data;
      }
      return;
    } catch (error) {
      // A stream that has already delivered data gets more retries, enough to wait out a server restart.
      await backOffOrThrow(error, failures, position > offset ? toResumePolicy(retry) : retry, signal);
    }
  }
}

export interface RemoteLogWrite {
  readonly offset: number;
  readonly data: Uint8Array;
  readonly finish: boolean;
}

/**
 * Appends to a log stream. Each write is a call of its own, rather than a message of one long call. That way a write
 * can be retried unchanged on any replica, and no proxy sees an idle call while the writer has nothing to send.
 */
export async function writeRemoteLog(
  { channel, headers, retry, timeoutMs }: RemoteInstance,
  resourceName: string,
  { offset, data, finish }: RemoteLogWrite,
  signal?: AbortSignal,
): Promise<void> {
  // An empty write still needs one request, which may finish the stream.
  const pieces = data.length > 0 ? [...sliceBytes(data, MiB)] : [data];
  const requests = pieces.map((piece, index) => ({
    resourceName,
    writeOffset: BigInt(offset + index * MiB),
    data: piece,
    finishWrite: finish && index === pieces.length - 1,
  }));
  await withRetries(retry, signal, () =>
    channel.clientStream(ByteStream.method.write, requests, { signal, headers, timeoutMs }),
  );
}
