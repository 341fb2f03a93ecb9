import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { HOUR } from '../../../lib/units.ts';
import { ByteStream } from '../../../protocol/proto/bytestream.ts';
import { LogStreamSchema } from '../../../protocol/proto/logstream.ts';
import { createRemoteLog, followRemoteLog, writeRemoteLog } from '../../../transport/client/log-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, print, printResult, writeOutput } from '../output.ts';
import { listenForStopSignals } from '../signals.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';

const NO_DATA = new Uint8Array(0);

export async function createAndShowLogStream(parent: string, flags: ClientFlags): Promise<void> {
  const stream = await withRemote(flags, (remote) => createRemoteLog(remote, parent));
  const rows = [
    ['Read', stream.name],
    ['Write', stream.writeResourceName],
  ];
  printResult(flags, toProtoJson(LogStreamSchema, stream), formatTable(rows));
}

/** Follows a log stream until it is finished. With --json, each chunk is printed as a line of JSON with its offset. */
export function printLogStream(name: string, flags: ClientFlags & { offset: number }): Promise<void> {
  return withRemote(flags, async (remote) => {
    const decoder = new TextDecoder();
    let { offset } = flags;
    for await (const data of followRemoteLog(remote, qualifyName(name, flags), { offset })) {
      const chunk = flags.json ? `${JSON.stringify({ offset, text: decoder.decode(data, { stream: true }) })}\n` : data;
      await writeOutput(process.stdout, chunk);
      // Stop once nothing reads the output, as with `| head`.
      if (process.stdout.destroyed || process.stdout.errored) return;
      offset += data.length;
    }
  });
}

/**
 * Copies stdin to a log stream. It finishes the stream even if interrupted or the stream is full, so readers end too.
 */
export function writeStdinToLogStream(given: string, flags: ClientFlags & { waitForReader?: boolean }): Promise<void> {
  const resourceName = qualifyName(given, flags);
  return withRemote(flags, async (remote) => {
    const { channel, headers } = remote;
    // QueryWriteStatus on a log stream blocks until the stream has a reader.
    if (flags.waitForReader)
      await channel.unary(ByteStream.method.queryWriteStatus, { resourceName }, { headers, timeoutMs: HOUR });
    let offset = 0;
    let failure: unknown;
    void listenForStopSignals().first.then(() => process.stdin.destroy(new KilnError(Code.CANCELLED, 'interrupted')));
    try {
      for await (const data of process.stdin) {
        // Once the stream is full, keep draining stdin so that the program that is piped in does not get SIGPIPE.
        if (failure) continue;
        await writeRemoteLog(remote, resourceName, { offset, data, finish: false }).catch((error) => {
          if (!hasCode(error, Code.RESOURCE_EXHAUSTED)) throw error;
          failure = error;
          return finishAtCommittedSize(remote, resourceName);
        });
        offset += data.length;
      }
    } catch (error) {
      if (!hasCode(error, Code.CANCELLED)) throw error;
      await finishAtCommittedSize(remote, resourceName);
      throw error;
    }
    if (failure) throw failure;
    await writeRemoteLog(remote, resourceName, { offset, data: NO_DATA, finish: true });
    if (flags.json) print(JSON.stringify({ bytes: offset }));
  });
}

/**
 * Finishes a stream after a write that the server may have accepted only in part. It tries offset 0 first, because
 * QueryWriteStatus on a stream with no data would block until there is a reader.
 */
async function finishAtCommittedSize(remote: RemoteInstance, resourceName: string): Promise<void> {
  const finish = (offset: number): Promise<void> =>
    writeRemoteLog(remote, resourceName, { offset, data: NO_DATA, finish: true });
  await finish(0).catch(async () => {
    const { channel, headers, timeoutMs } = remote;
    const status = await channel.unary(ByteStream.method.queryWriteStatus, { resourceName }, { headers, timeoutMs });
    await finish(Number(status.committedSize));
  });
}

/** Prefixes a stream's name with the instance if it is missing, as it is from the names that BuildGrid returns. */
function qualifyName(name: string, { instanceName }: ClientFlags): string {
  return instanceName === '' || name.startsWith(`${instanceName}/`) ? name : `${instanceName}/${name}`;
}
