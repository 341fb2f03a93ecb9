import { Builds, ListPurgesResponseSchema, PurgeRecordSchema } from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';

/** Adds a purge: a rule that stops the cache from serving the results of one action, one build or one caller. */
export async function requestPurge(request: { kind: string; value: string }, flags: ClientFlags): Promise<void> {
  const record = await withRemote(flags, (remote) => remote.call(Builds.method.purge, request));
  // Purging an invocation also hides what it writes later. The other kinds hide only what was written before the purge.
  const cutoff = record.kind === 'invocation' ? '' : ` written before ${new Date(record.at).toISOString()}`;
  const text = `Purged the ${record.kind} ${record.value}. The cache will not serve its results${cutoff}.`;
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
