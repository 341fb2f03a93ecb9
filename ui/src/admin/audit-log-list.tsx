import { ScrollText, SearchX, X } from 'lucide-react';
import type { ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { DateRangePicker } from '../builds/date-range.tsx';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { Badge, DataTable, type Tone } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { capitalize, formatCount, formatDateTime, formatElapsed, pluralize } from '../format.ts';
import { useParam } from '../urls.ts';
import type { AuditLogChannel, AuditLogEntry, AuditLogOutcome, AuditLogPageView } from '../views.ts';

const OUTCOMES: Record<AuditLogOutcome, readonly [text: string, tone: Tone]> = {
  ok: ['Done', 'good'],
  failed: ['Failed', 'bad'],
  denied: ['Denied', 'warn'],
  unknown: ['Unknown', 'plain'],
};
const OUTCOME_OPTIONS: SelectOptions = [
  ['', 'Any'],
  ...Object.entries(OUTCOMES).map(([name, [text]]) => [name, text] as const),
];
const CHANNELS: Record<AuditLogChannel, string> = {
  grpc: 'gRPC from',
  http: 'HTTP from',
  command: 'a command on',
  github: 'a review on GitHub',
};
const DAY_MS = 24 * 3600 * 1000;

export function AuditLogList(): ReactNode {
  const [search, setSearch] = useParam('search');
  const [actor, setActor] = useParam('actor');
  const [action, setAction] = useParam('action');
  const [outcome, setOutcome] = useParam('outcome');
  const [from, setFrom] = useParam('from');
  const [to, setTo] = useParam('to');
  const filters = { search, actor, action, outcome, from, to };
  const isFiltered = Object.values(filters).some(Boolean);
  // A filter can make the server read the whole log, so a filtered list is not refreshed by itself.
  const pages = usePagedApi<AuditLogPageView>('/audit-log', filters, { pollInterval: () => !isFiltered && 10_000 });
  const [first] = pages.data ?? [];
  const entries = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const actions = first?.actions ?? {};
  const actionOptions = Object.entries({
    '': 'Any',
    ...actions,
    ...(action && { [action]: actions[action] ?? action }),
  });
  const table = (
    <DataTable headings={['Time', 'Who', 'Action', 'Outcome']} className="admin" wraps>
      {entries.map((entry) => (
        <EntryRow key={entry.id} entry={entry} label={actions[entry.action] ?? entry.action} onActor={setActor} />
      ))}
    </DataTable>
  );
  const empty = isFiltered ? (
    <EmptyState icon={SearchX} title="No matching entries" />
  ) : (
    <EmptyState icon={ScrollText} title="No entries">
      Kiln records here what admins do, and who signs in.
    </EmptyState>
  );
  return (
    <>
      <div className="row">
        <SearchBox label="Search by name, address or detail" value={search} onChange={setSearch} />
        <Select label="Action" value={action} onChange={setAction} options={actionOptions} />
        <Select label="Outcome" value={outcome} onChange={setOutcome} options={OUTCOME_OPTIONS} />
        <DateRangePicker
          label="Time"
          range={{ from, to }}
          onChange={(range) => {
            setFrom(range.from);
            setTo(range.to);
          }}
        />
        {actor && (
          <button type="button" aria-label={`Show everyone, not only ${actor}`} onClick={() => setActor('')}>
            <span className="clip">Only {actor}</span> <X />
          </button>
        )}
      </div>
      <div className="card">
        <QueryBoundary query={pages}>{() => (entries.length > 0 ? table : empty)}</QueryBoundary>
        <LoadMore pages={pages}>{first && describeRetention(first)}</LoadMore>
      </div>
    </>
  );
}

interface EntryRowProps {
  entry: AuditLogEntry;
  label: string;
  onActor: (actor: string) => void;
}

function EntryRow({ entry, label, onActor }: EntryRowProps): ReactNode {
  const { at, actor, role, address, via, target, detail, outcome, error } = entry;
  const [outcomeText, tone] = OUTCOMES[outcome];
  return (
    <tr>
      <td className="muted">{formatDateTime(at)}</td>
      <td className="prose who">
        <button type="button" className="bare" title="Show only this caller" onClick={() => onActor(actor)}>
          {actor}
        </button>
        <small className="muted">{[role, `${CHANNELS[via]} ${address}`].filter(Boolean).join(' · ')}</small>
      </td>
      <td className="main title prose">
        <strong>{label}</strong> {target && <code>{target}</code>}
        {detail && <small className="muted">{capitalize(detail)}</small>}
        {error && <small className={`reason ${tone}`}>{capitalize(error)}</small>}
        {outcome === 'unknown' && <small className="muted">It is in progress, or its end could not be recorded.</small>}
      </td>
      <td className="control">
        <Badge tone={tone}>{outcomeText}</Badge>
      </td>
    </tr>
  );
}

function describeRetention({ retentionMs, maxEntries }: AuditLogPageView): string {
  const time = retentionMs % DAY_MS === 0 ? pluralize(retentionMs / DAY_MS, 'day') : formatElapsed(retentionMs);
  return `Entries are kept for ${time}, up to ${formatCount(maxEntries)} each of admins' actions, other callers' actions, and refusals.`;
}
