import { Hammer, SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { useParam } from '../addresses.ts';
import { usePages } from '../api.ts';
import { type Options, Search, Select, Snippet } from '../parts/controls.tsx';
import { Fold, Title } from '../parts/layout.tsx';
import { Empty, Loaded, LoadMore } from '../parts/states.tsx';
import { useSession } from '../session.ts';
import type { BuildView, Page } from '../views.ts';
import { BuildsTable } from './builds-table.tsx';

const STATES: Options = [
  ['', 'All'],
  ['running', 'Running'],
  ['failed', 'Failed'],
  ['succeeded', 'Succeeded'],
];

export function BuildsPage(): ReactNode {
  const [search, setSearch] = useParam('search');
  const [state, setState] = useParam('state');
  const pages = usePages<Page<BuildView>>('/builds', { search, state }, { every: () => 2000 });
  const builds = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const isEmpty = builds.length === 0 && !pages.hasNextPage;
  return (
    <>
      <Title>Builds</Title>
      <div className="row">
        <h1 className="grow">Builds</h1>
        <Search label="Search by target, branch, commit or user" value={search} onChange={setSearch} />
        <Select label="Show" value={state} onChange={setState} options={STATES} />
      </div>
      <div className="card">
        <Loaded query={pages}>
          {() =>
            !isEmpty ? (
              <BuildsTable builds={builds} />
            ) : search || state ? (
              <Empty icon={SearchX} title="No build matches" />
            ) : (
              <Empty icon={Hammer} title="No builds yet">
                <HowToConnect />
              </Empty>
            )
          }
        </Loaded>
        <LoadMore pages={pages} />
      </div>
      {!isEmpty && (
        <Fold summary="Connect a workspace" className="muted">
          <HowToConnect />
        </Fold>
      )}
    </>
  );
}

function HowToConnect(): ReactNode {
  const lines = useSession().data?.bazelrc ?? [];
  return (
    <div className="stack tight">
      <p>
        Add these lines to a workspace's <code>.bazelrc</code> and run Bazel. The build shows here as it starts.
      </p>
      <Snippet>
        {lines.join('\n').replaceAll('{host}', location.hostname).replaceAll('{origin}', location.origin)}
      </Snippet>
    </div>
  );
}
