import { Lock, SearchX, ShieldCheck } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { usePagedApi } from '../api.ts';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { Badge, PageTitle, type Tone } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { capitalize, formatDateTime } from '../format.ts';
import { useSession } from '../session.ts';
import { actionPageUrl, buildListUrl, buildPageUrl, useParam, withParams } from '../urls.ts';
import type { PurgeDetail, PurgeKind, PurgeState, ResultPage } from '../views.ts';
import { NewPurgeButton } from './purge-button.tsx';
import { UndoPurgeButton } from './undo-button.tsx';

const STATES: SelectOptions = [
  ['all', 'All'],
  ['active', 'Active'],
  ['ended', 'Ended'],
  ['undone', 'Undone'],
];
const STATE_TONES: Record<PurgeState, Tone> = { active: 'warn', ended: 'good', undone: 'plain' };
const COVERAGE: Record<PurgeKind, string> = {
  scope: 'Every earlier result in the cache scope',
  entry: 'The result of the action',
  invocation: 'Every result of the build',
  caller: 'Every earlier result of the caller',
  all: 'Every earlier result',
};

/** Lists the purges: the rules that admins have added to stop the cache from serving some results. */
export function PurgesPage(): ReactNode {
  const isAdmin = useSession().data?.role === 'admin';
  return (
    <>
      <PageTitle>Purges</PageTitle>
      {isAdmin ? (
        <PurgeList />
      ) : (
        <EmptyState icon={Lock} title="Only an admin can list the purges">
          A purged build or action says so on its own page.
        </EmptyState>
      )}
    </>
  );
}

function PurgeList(): ReactNode {
  const [search, setSearch] = useParam('search');
  const [state, setState] = useParam('state', 'all');
  const pages = usePagedApi<ResultPage<PurgeDetail>>('/purges/search', { search, state }, { pollInterval: () => 5000 });
  const purges = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const emptyState =
    search || state !== 'all' ? (
      <EmptyState icon={SearchX} title="No matching purges" />
    ) : (
      <EmptyState icon={ShieldCheck} title="No purges">
        A purge stops the cache from serving the results of an action, a build or a caller.
      </EmptyState>
    );
  const list = (
    <ul className="purges">
      {purges.map((purge) => (
        <PurgeItem key={purge.id} purge={purge} />
      ))}
    </ul>
  );
  return (
    <>
      <div className="row">
        <h1 className="grow">Purges</h1>
        <SearchBox label="Search by digest, build or caller" value={search} onChange={setSearch} />
        <Select label="Show" value={state} onChange={setState} options={STATES} />
        <NewPurgeButton />
      </div>
      <div className="card">
        <QueryBoundary query={pages}>{() => (purges.length === 0 ? emptyState : list)}</QueryBoundary>
        <LoadMore pages={pages} />
      </div>
    </>
  );
}

function PurgeItem({ purge }: { purge: PurgeDetail }): ReactNode {
  const { id, kind, by, at, state, status, closedAt, seenAt } = purge;
  return (
    <li>
      <div>
        <div>
          {COVERAGE[kind]} <PurgeSubjectLink purge={purge} />
        </div>
        <small className="muted">
          Purge {id}, by {by} on {formatDateTime(at)}
        </small>
      </div>
      <div>
        <div>
          <Badge tone={STATE_TONES[state]}>{capitalize(state)}</Badge> {status}
        </div>
        <small className="muted">
          {closedAt ? formatDateTime(closedAt) : seenAt && `A result was last found on ${formatDateTime(seenAt)}`}
        </small>
      </div>
      <div>{state === 'active' && <UndoPurgeButton purge={purge} />}</div>
    </li>
  );
}

function PurgeSubjectLink({ purge: { kind, value, instance } }: { purge: PurgeDetail }): ReactNode {
  if (kind === 'all') return null;
  const [digest = '', scope] = kind === 'entry' ? value.split(/@(.*)/s) : [];
  if (scope) {
    return (
      <>
        <code>{digest.replace(/\/1$/, '')}</code> in the cache scope <code>{scope}</code>
      </>
    );
  }
  // The size 1 is the placeholder of an entry that was purged by its hash alone, and an action's page needs the size.
  if (kind === 'entry' && value.endsWith('/1')) return <code>{value.slice(0, -2)}</code>;
  const urls = {
    entry: actionPageUrl({ instance, digest: value }),
    invocation: buildPageUrl(value),
    scope: buildListUrl({ scope: value }),
    caller: withParams('/', { search: value }),
  };
  return (
    <Link href={urls[kind]} className="mono">
      {value}
    </Link>
  );
}
