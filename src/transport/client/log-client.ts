import { slices } from '../../lib/bytes.ts';
import { MiB } from '../../lib/units.ts';
import { ByteStream } from '../../protocol/proto/bytestream.ts';
import { type LogStream, LogStreamService } from '../../protocol/proto/logstream.ts';
import type { Remote } from './remote.ts';
import { pauseOrThrow, resuming, withRetries } from './retry.ts';

export function createLog(remote: Remote, owner: string, signal?: AbortSignal): Promise<LogStream> {
  const parent = remote.instance === '' ? owner : `${remote.instance}/${owner}`;
  return remote.call(LogStreamService.method.createLogStream, { parent }, signal);
}

/** A stream's bytes as they are written, until it is finished. After a broken call it goes on where it was. */
export async function* followLog(
  { channel, headers, retry }: Remote,
  resourceName: string,
  { offset = 0, signal }: { offset?: number; signal?: AbortSignal } = {},
): AsyncGenerator<Uint8Array> {
  let at = offset;
  for (let failures = 0; ; failures++) {
    try {
      const request = { resourceName, readOffset: BigInt(at) };
      for await (const { data } of channel.serverStream(ByteStream.method.read, request, { signal, headers })) {
        at += data.length;
        failures = 0;
        yield data;
      }
      return;
    } catch (error) {
      await pauseOrThrow(error, failures, at > offset ? resuming(retry) : retry, signal);
    }
  }
}

export interface LogWrite {
  readonly offset: number;
  readonly data: Uint8Array;
  readonly finish: boolean;
}

/**
 * One write is one call, and not a message of a long one. It can then be tried again as it is, on any replica, and no
 * proxy sees a call that idles while its writer is quiet.
 */
export async function writeLog(
  { channel, headers, retry, timeoutMs }: Remote,
  resourceName: string,
  { offset, data, finish }: LogWrite,
  signal?: AbortSignal,
): Promise<void> {
  const pieces = data.length > 0 ? [...slices(data, MiB)] : [data];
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
