import { Builds, ListPurgesResponseSchema, PurgeRecordSchema } from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';

export async function requestPurge(request: { kind: string; value: string }, flags: ClientFlags): Promise<void> {
  const record = await withRemote(flags, (remote) => remote.call(Builds.method.purge, request));
  const text = `No result of the ${record.kind} ${record.value} ${record.kind === 'invocation' ? '' : `from before ${new Date(record.at).toISOString()} `}is served any more.`;
  printResult(flags, toProtoJson(PurgeRecordSchema, record), escapeControlChars(text));
}

export async function printPurges(flags: ClientFlags): Promise<void> {
  const response = await withRemote(flags, (remote) => remote.call(Builds.method.listPurges, {}));
  const rows = response.purges.map(({ at, kind, value, by }) => [new Date(at).toISOString(), kind, value, by]);
  printResult(
    flags,
    toProtoJson(ListPurgesResponseSchema, response),
    formatTable([['TIME', 'KIND', 'VALUE', 'BY'], ...rows]),
  );
}
