import { Crosshair } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi, usePagedApi } from '../api.ts';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { FileLines } from '../components/files.tsx';
import { Badge, Card, Collapsible } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatElapsed } from '../format.ts';
import { TestRuns } from '../tests/test-runs.tsx';
import { VerdictBadge } from '../tests/verdict.tsx';
import { buildApiPath, buildPageUrl, useParam } from '../urls.ts';
import type { BuildDetail, ResultPage, TargetDetail, TargetView } from '../views.ts';
import { refreshWhileRunning } from './use-build.ts';

/** The values are those of the `tests` query parameter. */
const KINDS: SelectOptions = [
  ['', 'All'],
  ['true', 'Tests'],
];

export function TargetsTab({ build }: { build: BuildDetail }): ReactNode {
  const [search, setSearch] = useParam('search');
  const [tests, setTests] = useParam('tests');
  const pages = usePagedApi<ResultPage<TargetView>>(
    buildApiPath(build.id, '/targets'),
    { search, tests },
    refreshWhileRunning(build, 3000),
  );
  const targets = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const tools = (
    <>
      <SearchBox
        label="Search by label"
        hint="A whole label finds only that target. Part of one, such as :add, finds all that contain it."
        value={search}
        onChange={setSearch}
      />
      <Select label="Show" value={tests} onChange={setTests} options={KINDS} />
    </>
  );
  return (
    <Card title="Targets" tools={tools}>
      <QueryBoundary query={pages}>
        {() =>
          targets.length === 0 ? (
            <EmptyState
              icon={Crosshair}
              title={search || tests ? 'No matching targets' : 'This build has not reported any targets'}
            />
          ) : (
            targets.map((target) => <TargetItem key={target.label} build={build} target={target} />)
          )
        }
      </QueryBoundary>
      <LoadMore pages={pages} />
    </Card>
  );
}

interface TargetProps {
  build: BuildDetail;
  target: TargetView;
}

export function TargetItem({ build, target, startsOpen }: TargetProps & { startsOpen?: boolean }): ReactNode {
  const summary = (
    <>
      <StatusLabel of={target.status} />
      <span className="grow mono">{target.label}</span>
      <VerdictBadge build={build} target={target} />
      {target.cached && <Badge tone="good">Cached</Badge>}
      <span className="muted wide-only">{target.kind}</span>
      {target.durationMs > 0 && <span className="number">{formatElapsed(target.durationMs)}</span>}
    </>
  );
  return (
    <Collapsible id={target.label} className="item" summary={summary} startsOpen={startsOpen}>
      <TargetContents build={build} target={target} />
    </Collapsible>
  );
}

function TargetContents({ build, target }: TargetProps): ReactNode {
  const { label, status } = target;
  // Passing the status as `version` refetches the details whenever the status changes.
  const query = useApi<TargetDetail>(buildApiPath(build.id, '/target'), { label }, { version: status });
  return (
    <QueryBoundary query={query}>
      {({ runs, artifacts, isCut }) => {
        return (
          <>
            {runs.length > 0 && <TestRuns build={build} target={target} runs={runs} />}
            {artifacts.length > 0 && (
              <div>
                <h3>Artifacts</h3>
                <FileLines of={artifacts} />
              </div>
            )}
            {isCut && <p className="muted">This list is truncated.</p>}
            <Link href={buildPageUrl(build.id, { tab: 'requests', search: `"${label}"` })}>View cache requests</Link>
          </>
        );
      }}
    </QueryBoundary>
  );
}
