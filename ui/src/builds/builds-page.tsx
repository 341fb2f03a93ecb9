import { Hammer, SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { SearchBox, Select, type SelectOptions, Snippet } from '../components/controls.tsx';
import { Collapsible, PageTitle } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { useSession } from '../session.ts';
import { useParam } from '../urls.ts';
import type { BuildView, ResultPage } from '../views.ts';
import { BuildsTable } from './builds-table.tsx';

const STATES: SelectOptions = [
  ['', 'All'],
  ['running', 'Running'],
  ['failed', 'Failed'],
  ['succeeded', 'Succeeded'],
];

export function BuildsPage(): ReactNode {
  const [search, setSearch] = useParam('search');
  const [state, setState] = useParam('state');
  const pages = usePagedApi<ResultPage<BuildView>>('/builds', { search, state }, { pollInterval: () => 2000 });
  const builds = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const isEmpty = builds.length === 0 && !pages.hasNextPage;
  const emptyState =
    search || state ? (
      <EmptyState icon={SearchX} title="No matching builds" />
    ) : (
      <EmptyState icon={Hammer} title="No builds yet">
        <HowToConnect />
      </EmptyState>
    );
  return (
    <>
      <PageTitle>Builds</PageTitle>
      <div className="row">
        <h1 className="grow">Builds</h1>
        <SearchBox label="Search by target, branch, commit or user" value={search} onChange={setSearch} />
        <Select label="Show" value={state} onChange={setState} options={STATES} />
      </div>
      <div className="card">
        <QueryBoundary query={pages}>{() => (isEmpty ? emptyState : <BuildsTable builds={builds} />)}</QueryBoundary>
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

function HowToConnect(): ReactNode {
  // The server cannot know at which address users reach it, so its lines have `{host}` and `{origin}` as placeholders.
  const lines = useSession().data?.bazelrc ?? [];
  return (
    <div className="stack tight">
      <p>
        Add these lines to your workspace's <code>.bazelrc</code> and run Bazel. The build appears here when it starts.
      </p>
      <Snippet>
        {lines.join('\n').replaceAll('{host}', location.hostname).replaceAll('{origin}', location.origin)}
      </Snippet>
    </div>
  );
}
