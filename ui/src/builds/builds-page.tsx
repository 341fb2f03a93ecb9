import { GitBranch, Hammer, SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage, useParam } from '../addresses.ts';
import { usePages } from '../api.ts';
import { ago, duration, moment, percent } from '../format.ts';
import { type Options, Search, Select, Snippet } from '../parts/controls.tsx';
import { Fold, Table, Title, Track } from '../parts/layout.tsx';
import { Empty, Loaded, LoadMore } from '../parts/states.tsx';
import { Status } from '../parts/status.tsx';
import { useSession } from '../session.ts';
import type { BuildView, Page } from '../views.ts';
import { authorOf, titleOf } from './describe.ts';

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
              <Table className="builds" headings={['Status', 'Build', 'Branch', 'Cache hits', '>Duration', '>Started']}>
                {builds.map((build) => (
                  <BuildRow key={build.id} build={build} />
                ))}
              </Table>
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

function BuildRow({ build }: { build: BuildView }): ReactNode {
  const { hits, misses } = build.counts;
  const { branch, commit = '' } = build.facts;
  return (
    <tr>
      <td>
        <Status of={build.state} />
      </td>
      <td className="main">
        <Link href={buildPage(build.id)} className="clip whole-row">
          {titleOf(build)}
        </Link>
        <small className="muted clip">{authorOf(build)}</small>
      </td>
      <td>
        {branch && (
          <span className="with-icon">
            <GitBranch />
            <span className="clip branch">{branch}</span>
          </span>
        )}
        <small className="muted clip mono">{commit.slice(0, 8)}</small>
      </td>
      <td>
        <span className="meter">
          <Track length={hits / (hits + misses)} tone="good" />
          {percent(hits, hits + misses)}
        </span>
      </td>
      <td className="number">{duration(build.durationMs)}</td>
      <td className="number muted" title={moment(build.startedAt)}>
        {ago(build.startedAt)}
      </td>
    </tr>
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
