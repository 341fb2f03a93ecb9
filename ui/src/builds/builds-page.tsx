import { Hammer, Search, SearchX } from 'lucide-react';
import { type ReactNode, useEffect, useEffectEvent } from 'react';
import { Link, useSearchParams } from 'wouter';
import type { BazelUser } from '../../../src/builds/bazelrc/lines.ts';
import { hasStatus, usePagedApi } from '../api.ts';
import { BazelLines } from '../bazel-lines.tsx';
import { SearchBox, Select, type SelectOptions, Snippet } from '../components/controls.tsx';
import { Callout, Collapsible, PageTitle } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary, useLastError } from '../components/states.tsx';
import { capitalize } from '../format.ts';
import { useSession } from '../session.ts';
import { formatSearchTerm, useParam } from '../urls.ts';
import type { BuildListPage } from '../views.ts';
import { BuildsTable } from './builds-table.tsx';
import { type DateRange, DateRangePicker } from './date-range.tsx';
import { refineListUrl } from './refine-search.ts';

const STATES: SelectOptions = [
  ['', 'All'],
  ['queued', 'Queued'],
  ['running', 'Running'],
  ['failed', 'Failed'],
  ['succeeded', 'Succeeded'],
  ['cancelled', 'Cancelled'],
  ['disconnected', 'Disconnected'],
  ['ended', 'Ended'],
];
const SEARCH_HINT =
  'Any words, or exact terms: branch:main user:ana commit:3f9c repo:owner/name role:ci host:laptop command:test kind:run scope:user/ana';

export function BuildsPage(): ReactNode {
  const [search, setSearch] = useParam('search');
  const [state, setState] = useParam('state');
  const [from, setFrom] = useParam('from');
  const [to, setTo] = useParam('to');
  const setRange = (range: DateRange): void => {
    setFrom(range.from);
    setTo(range.to);
  };
  const pages = usePagedApi<BuildListPage>('/builds', { search, state, from, to }, { pollInterval: () => 2000 });
  const error = useLastError(pages);
  const builds = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const isEmpty = pages.data !== undefined && builds.length === 0;

  // An empty page with a cursor means that the server has older builds left to search.
  const isSearching = isEmpty && (pages.hasNextPage || pages.isPlaceholderData);
  const shouldGoOn = isSearching && !pages.isFetchingNextPage && !error;
  const goOn = useEffectEvent(pages.fetchNextPage);
  const cursor = pages.data?.at(-1)?.next;
  useEffect(() => {
    if (shouldGoOn && cursor) goOn();
  }, [shouldGoOn, cursor]);

  const renderList = (): ReactNode => {
    if (!isEmpty) return <BuildsTable builds={builds} />;
    if (isSearching) return <EmptyState icon={Search} title="Searching…" />;
    if (search || state || from || to) {
      return (
        <EmptyState icon={SearchX} title="No matching builds">
          <Link href="/">Show all builds</Link>
        </EmptyState>
      );
    }
    return (
      <EmptyState icon={Hammer} title="No builds yet">
        <HowToConnect />
      </EmptyState>
    );
  };
  return (
    <>
      <PageTitle>Builds</PageTitle>
      <div className="row builds-filters">
        <h1 className="grow">Builds</h1>
        <SearchBox
          label="Search by target, branch, commit or user"
          hint={SEARCH_HINT}
          value={search}
          onChange={setSearch}
        />
        <Select label="Show" value={state} onChange={setState} options={STATES} />
        <DateRangePicker range={{ from, to }} onChange={setRange} />
      </div>
      {!pages.isPlaceholderData && <SearchAdvice page={pages.data?.[0]} />}
      <div className="card">
        {error && hasStatus(error, 400) ? (
          <div role="alert">
            <EmptyState icon={SearchX} title="These filters cannot be used">
              <p>{error.message.replace(/^search: /, '')}</p>
              <Link href="/">Show all builds</Link>
            </EmptyState>
          </div>
        ) : (
          <QueryBoundary query={pages}>{renderList}</QueryBoundary>
        )}
        <LoadMore pages={pages} />
      </div>
      {!isEmpty && (
        <Collapsible summary="Connect a workspace" className="muted">
          <HowToConnect />
        </Collapsible>
      )}
    </>
  );
}

/** Says how the search was read, and offers the exact term for a word that is the name of a branch or a user. */
function SearchAdvice({ page }: { page: BuildListPage | undefined }): ReactNode {
  const [params] = useSearchParams();
  const { notes = [], suggestions = [] } = page ?? {};
  return (
    <>
      {notes.map((note) => (
        <Callout key={note} tone="warn">
          {capitalize(note)}
        </Callout>
      ))}
      {suggestions.length > 0 && (
        <p className="row muted">
          A plain word matches any part of a build's text. Match exactly:
          {suggestions.map(({ name, value }) => (
            <Link key={`${name}:${value}`} className="mono" href={refineListUrl(params, name, value)}>
              {formatSearchTerm(name, value)}
            </Link>
          ))}
        </p>
      )}
    </>
  );
}

function HowToConnect(): ReactNode {
  const session = useSession().data;
  if (!session) return null;
  const { caller, role, takesCredentials } = session;
  if (session.method === 'sso') {
    return (
      <div className="stack tight">
        <p>Log this machine in:</p>
        <Snippet>{`kiln login ${location.origin}`}</Snippet>
        <p>Then add these lines to your workspace and run Bazel. The build appears here when it starts.</p>
        <BazelLines
          role={role as BazelUser['role']}
          credential={{ kind: 'helper', program: 'kiln-credential-helper' }}
        />
      </div>
    );
  }
  // Bazel is to act as whoever is looking at this page.
  const kind = !takesCredentials || caller === '' ? 'none' : caller.startsWith('key:') ? 'key' : 'token';
  return (
    <div className="stack tight">
      <p>Add these lines to your workspace and run Bazel. The build appears here when it starts.</p>
      <BazelLines role={role as BazelUser['role']} credential={{ kind }} />
    </div>
  );
}
