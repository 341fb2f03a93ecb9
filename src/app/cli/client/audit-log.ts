import { Code, KilnError } from '../../../lib/errors.ts';
import { Access } from '../../../protocol/proto/access.ts';
import type { AuditLogQuery } from '../../../transport/auth/audit-log/search.ts';
import type { AuditLogEntry, AuditLogPage } from '../../../transport/auth/audit-log/views.ts';
import { findAuditLogDatabase } from '../../config/audit-log-database.ts';
import { defaultDataDir } from '../../config/paths.ts';
import { loadConfigArgument } from '../config-argument.ts';
import { formatTable, print, printNotice, writeOutput } from '../output.ts';
import { withRemote } from './connection.ts';
import { findDataDirDatabase, isRemote, type ServerPlaceFlags } from './server-place.ts';

interface AuditLogFlags extends ServerPlaceFlags, Pick<AuditLogQuery, 'actor' | 'action' | 'outcome'> {
  since?: number;
  until?: number;
  limit: number;
}

type PageReader = (query: AuditLogQuery) => Promise<AuditLogPage>;

const HEADINGS = ['TIME', 'ACTOR', 'ADDRESS', 'ACTION', 'TARGET', 'OUTCOME', 'DETAIL'];

export function printAuditLog(words: readonly string[], flags: AuditLogFlags): Promise<void> {
  const { actor, action, outcome, since: from, until: to, json } = flags;
  const filters = { search: words.join(' '), actor, action, outcome, from, to };
  return withPageReader(flags, async (readPage) => {
    let left = flags.limit;
    let after: string | undefined;
    do {
      const { rows, next } = await readPage({ ...filters, after, limit: left });
      if (json) await writeOutput(process.stdout, rows.map((entry) => `${formatJson(entry)}\n`).join(''));
      else if (rows.length > 0) print(formatTable([...(after ? [] : [HEADINGS]), ...rows.map(formatRow)]));
      else if (!after) printNotice('The audit log has no such entries.');
      left -= rows.length;
      after = next;
    } while (after && left > 0);
    if (after) printNotice(`Only the newest ${flags.limit} entries are shown; raise --limit for more.`);
  });
}

async function withPageReader(flags: AuditLogFlags, work: (readPage: PageReader) => Promise<void>): Promise<void> {
  if (isRemote(flags)) {
    return withRemote(flags, (remote) =>
      work(async ({ after: pageToken, limit: pageSize, ...filters }) => {
        const page = await remote.call(Access.method.listAuditLog, { ...filters, pageToken, pageSize });
        const rows = page.entries.map(({ $typeName: _, ...entry }) => entry as AuditLogEntry);
        return { rows, next: page.nextPageToken || undefined };
      }),
    );
  }
  const [{ withComponents }, { openCommandAuditLog }, { createLogger }] = await Promise.all([
    import('../../server/maintenance.ts'),
    import('../../server/components/audit-log.ts'),
    import('../../../lib/telemetry/log.ts'),
  ]);
  const database = flags.config
    ? await findConfigAuditLog(flags.config)
    : findDataDirDatabase(flags.dataDir ?? defaultDataDir());
  return withComponents({ limits: undefined }, { log: createLogger('warn') }, async (registry) => {
    const auditLog = await openCommandAuditLog(registry, database);
    return work((query) => auditLog.search(query));
  });
}

async function findConfigAuditLog(path: string): Promise<object> {
  const file = await loadConfigArgument(path);
  const database = findAuditLogDatabase(file, file.dataDir);
  if (database) return database;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    `${path} names no database for the audit log; if its server is started with --data-dir, pass that instead`,
  );
}

function formatJson(entry: AuditLogEntry): string {
  return JSON.stringify({ ...entry, at: new Date(entry.at).toISOString() });
}

function formatRow({ at, actor, address, action, target, outcome, detail, error }: AuditLogEntry): string[] {
  const time = `${new Date(at).toISOString().slice(0, 19)}Z`;
  return [time, actor, address, action, target, outcome, [detail, error].filter(Boolean).join('; ')];
}
