import { Crosshair } from 'lucide-react';
import type { ComponentProps, ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi, usePagedApi } from '../api.ts';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { FileLines } from '../components/files.tsx';
import { Badge, Callout, Card, Collapsible } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { TargetStatusLabel } from '../components/status.tsx';
import { formatCount, formatElapsed } from '../format.ts';
import { TestRuns } from '../tests/test-runs.tsx';
import { VerdictBadge } from '../tests/verdict.tsx';
import { buildApiPath, buildPageUrl, useParam } from '../urls.ts';
import type { BuildDetail, ResultPage, TargetDetail, TargetView } from '../views.ts';
import { TargetFailureBox } from './errors.tsx';
import { refreshWhileRunning } from './use-build.ts';

/** The values are those of the `tests` query parameter. */
const KINDS: SelectOptions = [
  ['', 'All'],
  ['true', 'Tests'],
];

export function TargetsTab({ build }: { build: BuildDetail }): ReactNode {
  const [search, setSearch] = useParam('search');
  const [tests, setTests] = useParam('tests');
  const [linked, setLinked] = useParam('target');
  const pages = usePagedApi<ResultPage<TargetView>>(
    buildApiPath(build.id, '/targets'),
    { search, tests },
    refreshWhileRunning(build, 3000),
  );
  const targets = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const renderTarget = (target: TargetView): ReactNode => {
    const isLinked = target.label === linked;
    const onToggle = (isOpen: boolean): void => {
      if (isOpen || isLinked) setLinked(isOpen ? target.label : '');
    };
    return <TargetItem key={target.label} {...{ build, target, isLinked, onToggle }} />;
  };
  // A new filter drops the open target from the address, or that target would be shown whether or not it matches.
  const changeFilter = (set: (value: string) => void) => (value: string) => {
    setLinked('');
    set(value);
  };
  const isLinkedElsewhere = linked !== '' && pages.data && !targets.some(({ label }) => label === linked);
  const tools = (
    <>
      <SearchBox
        label="Search by label"
        hint="A whole label finds only that target. Part of one, such as :add, finds all that contain it."
        value={search}
        onChange={changeFilter(setSearch)}
      />
      <Select label="Show" value={tests} onChange={changeFilter(setTests)} options={KINDS} />
    </>
  );
  return (
    <Card title="Targets" tools={tools}>
      {isLinkedElsewhere && <LinkedTarget key={linked} build={build} label={linked} render={renderTarget} />}
      <QueryBoundary query={pages}>
        {() =>
          targets.length === 0 ? (
            <EmptyState
              icon={Crosshair}
              title={search || tests ? 'No matching targets' : 'This build has not reported any targets'}
            />
          ) : (
            targets.map(renderTarget)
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

/** Shows the target that the address names, when it is not among the rows that are loaded. */
function LinkedTarget({
  build,
  label,
  render,
}: {
  build: BuildDetail;
  label: string;
  render: (target: TargetView) => ReactNode;
}): ReactNode {
  const query = useApi<ResultPage<TargetView>>(
    buildApiPath(build.id, '/targets'),
    { search: `"${label}"` },
    refreshWhileRunning(build, 3000),
  );
  return (
    <QueryBoundary query={query}>
      {({ rows }) => {
        const target = rows.find((row) => row.label === label);
        return target ? (
          render(target)
        ) : (
          <Callout tone="plain">This build has not reported the target {label}.</Callout>
        );
      }}
    </QueryBoundary>
  );
}

type TargetItemProps = TargetProps & Pick<ComponentProps<typeof Collapsible>, 'startsOpen' | 'isLinked' | 'onToggle'>;

export function TargetItem({ build, target, ...section }: TargetItemProps): ReactNode {
  const summary = (
    <>
      <TargetStatusLabel of={target} />
      <span className="grow mono">{target.label}</span>
      <VerdictBadge build={build} target={target} />
      {target.cached && <Badge tone="good">Cached</Badge>}
      <span className="muted wide-only">{target.kind}</span>
      {target.durationMs > 0 && <span className="number">{formatElapsed(target.durationMs)}</span>}
    </>
  );
  return (
    <Collapsible id={target.label} className="item" summary={summary} {...section}>
      <TargetContents build={build} target={target} />
    </Collapsible>
  );
}

function TargetContents({ build, target }: TargetProps): ReactNode {
  const { label, status } = target;
  // Bazel may report the error of a dependency after the target, so the details are refetched when there are new errors.
  const version = [status, build.state, build.problemCount];
  const pages = usePagedApi<TargetDetail>(buildApiPath(build.id, '/target'), { label }, { version });
  return (
    <QueryBoundary query={pages}>
      {(details) => {
        const { runs = [], failure, omitsRuns } = details[0] ?? {};
        const artifacts = details.flatMap((page) => page.artifacts);
        const count = formatCount(artifacts.length);
        return (
          <>
            {failure && <TargetFailureBox label={label} failure={failure} />}
            {runs.length > 0 && <TestRuns build={build} target={target} runs={runs} />}
            {omitsRuns && <p className="muted">Only the first {formatCount(runs.length)} attempts are shown.</p>}
            {artifacts.length > 0 && (
              <div className="artifacts">
                <h3>Artifacts</h3>
                <FileLines of={artifacts} />
                <LoadMore pages={pages}>
                  {pages.hasNextPage
                    ? `The first ${count} artifacts`
                    : details.at(-1)?.omitsArtifacts &&
                      `The target has more artifacts than the ${count} that Kiln lists.`}
                </LoadMore>
              </div>
            )}
            <Link href={buildPageUrl(build.id, { tab: 'requests', search: `"${label}"` })}>View cache requests</Link>
          </>
        );
      }}
    </QueryBoundary>
  );
}
