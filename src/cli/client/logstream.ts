import { createLog, followLog, writeLog } from '../../client/log-client.ts';
import { HOUR } from '../../core/units.ts';
import { ByteStream } from '../../proto/bytestream.ts';
import { LogStreamSchema } from '../../proto/logstream.ts';
import { formatTable, print, report, write as writeTo } from '../output.ts';
import type { ClientFlags } from '../remote-options.ts';
import { withRemote } from './connection.ts';
import { asJson } from './display.ts';

export async function create(parent: string, flags: ClientFlags): Promise<void> {
  const stream = await withRemote(flags, (remote) => createLog(remote, parent));
  const rows = [
    ['Read', stream.name],
    ['Write', stream.writeResourceName],
  ];
  report(flags, asJson(LogStreamSchema, stream), formatTable(rows));
}

/** With --json, each piece is a line, with its offset. */
export function read(name: string, flags: ClientFlags & { offset: number }): Promise<void> {
  return withRemote(flags, async (remote) => {
    const decoder = new TextDecoder();
    let { offset } = flags;
    for await (const data of followLog(remote, fullName(name, flags), { offset })) {
      const piece = flags.json ? `${JSON.stringify({ offset, text: decoder.decode(data, { stream: true }) })}\n` : data;
      await writeTo(process.stdout, piece);
      if (process.stdout.destroyed || process.stdout.errored) return;
      offset += data.length;
    }
  });
}

export function write(given: string, flags: ClientFlags & { waitForReader?: boolean }): Promise<void> {
  const resourceName = fullName(given, flags);
  return withRemote(flags, async (remote) => {
    const { channel, headers } = remote;
    // The server answers this once there is a reader.
    if (flags.waitForReader)
      await channel.unary(ByteStream.method.queryWriteStatus, { resourceName }, { headers, timeoutMs: HOUR });
    let offset = 0;
    for await (const data of process.stdin) {
      await writeLog(remote, resourceName, { offset, data, finish: false });
      offset += data.length;
    }
    await writeLog(remote, resourceName, { offset, data: new Uint8Array(0), finish: true });
    if (flags.json) print(JSON.stringify({ bytes: offset }));
  });
}

/** BuildGrid's names lack their instance. */
function fullName(name: string, { instanceName }: ClientFlags): string {
  return instanceName === '' || name.startsWith(`${instanceName}/`) ? name : `${instanceName}/${name}`;
}
