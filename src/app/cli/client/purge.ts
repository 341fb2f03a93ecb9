import { create } from '@bufbuild/protobuf';
import { invalidArgument, quote } from '../../../lib/errors.ts';
import {
  Builds,
  ListPurgesResponseSchema,
  type PurgeRecord,
  PurgeRecordSchema,
  UndoPurgeResponseSchema,
} from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';

const formatPurgeTime = ({ at }: PurgeRecord): string => new Date(at).toISOString();
const describeSubject = ({ kind, value }: PurgeRecord): string =>
  kind === 'all' ? 'all results' : `the ${kind} ${value}`;

/** Adds a purge: a rule that stops the cache from serving the results of one action, one build or one caller. */
export async function requestPurge(request: { kind: string; value: string }, flags: ClientFlags): Promise<void> {
  const record = await withRemote(flags, (remote) =>
    remote.call(Builds.method.purge, { ...request, instance: remote.instance }),
  );
  // Purging an invocation also hides what it writes later. The other kinds hide only what was written before the purge.
  const cutoff = record.kind === 'invocation' ? '' : ` written before ${formatPurgeTime(record)}`;
  const results = record.kind === 'all' ? 'any result' : 'its results';
  const lines = [`Purged ${describeSubject(record)}. The cache will not serve ${results}${cutoff}.`];
  // A server of an earlier release sends no id, and cannot undo.
  if (record.id > 0) lines.push(`To take it back, run: kiln purge undo ${record.id}`);
  printResult(flags, toProtoJson(PurgeRecordSchema, record), lines.map(escapeControlChars).join('\n'));
}

/** Undoes the purge with an id or, given a `value`, the latest purge of that kind and value. */
export async function requestUndo(
  idOrKind: string,
  value: string | undefined,
  flags: ClientFlags & { all?: boolean },
): Promise<void> {
  const isId = value === undefined && idOrKind !== 'all';
  if (isId && !/^[1-9]\d{0,8}$/.test(idOrKind)) {
    throw invalidArgument('id', `${quote(idOrKind)} is not a purge's number; give one, or a kind and a value`);
  }
  const target = isId ? { id: Number(idOrKind) } : { kind: idOrKind, value };
  // A retry after a lost answer would undo the next earlier purge too.
  const response = await withRemote(
    flags,
    (remote) => remote.call(Builds.method.undoPurge, { ...target, all: flags.all }),
    { retries: 0 },
  );
  const lines = response.undone.map((purge) => `Undid purge ${purge.id} of ${describeSubject(purge)}.`);
  const [latest] = response.remaining;
  if (latest) {
    lines.push(
      `Purge ${latest.id} still hides its results written before ${formatPurgeTime(latest)}.`,
      `To serve those too, run: kiln purge undo ${latest.id} --all`,
    );
  }
  printResult(flags, toProtoJson(UndoPurgeResponseSchema, response), lines.map(escapeControlChars).join('\n'));
}

export async function printPurges(words: string[], flags: ClientFlags & { state: string }): Promise<void> {
  const purges: PurgeRecord[] = [];
  await withRemote(flags, async (remote) => {
    const request = { search: words.join(' '), state: flags.state, pageToken: '' };
    do {
      const page = await remote.call(Builds.method.listPurges, request);
      purges.push(...page.purges);
      request.pageToken = page.nextPageToken;
    } while (request.pageToken);
  });
  const rows = purges.map((purge) => {
    const { id, kind, value, by, state, status } = purge;
    return [formatPurgeTime(purge), kind, value, by, String(id), state, status];
  });
  printResult(
    flags,
    toProtoJson(ListPurgesResponseSchema, create(ListPurgesResponseSchema, { purges })),
    formatTable([['TIME', 'KIND', 'VALUE', 'BY', 'ID', 'STATE', 'DETAIL'], ...rows]),
  );
}
