import { Clock, GitBranch, GitCommitHorizontal, Hash, Timer, User } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { hasStatus, useApi } from '../api.ts';
import { formatBuildAuthor, formatBuildTitle, formatLookups, formatRunTime } from '../builds/describe.ts';
import { CancelBuildActionsButton } from '../components/cancel-button.tsx';
import { Callout, PageTitle, StatTile } from '../components/layout.tsx';
import { QueryBoundary, useLastError } from '../components/states.tsx';
import { isQueuedOrRunning, StatusLabel } from '../components/status.tsx';
import { shortenBuildId, splitActionCounts } from '../explanation-text.ts';
import { formatBytes, formatCount, formatDateTime, formatElapsed, formatPercent, pluralize } from '../format.ts';
import { ConsoleCard } from '../log/console-card.tsx';
import { PurgeNotices } from '../purges/purge-notices.tsx';
import { RunControls } from '../run/run-controls.tsx';
import { RunOverview } from '../run/run-overview.tsx';
import { TimelineTab } from '../timeline/timeline-tab.tsx';
import { TimingTab } from '../timing/timing-tab.tsx';
import { buildApiPath, buildPageUrl, useParam } from '../urls.ts';
import type { BuildDetail } from '../views.ts';
import { AwaitedBuild } from './awaited-build.tsx';
import { BuildFact } from './build-ref.tsx';
import { DetailsTab } from './details.tsx';
import { MissesTab } from './misses.tsx';
import { OverviewTab } from './overview.tsx';
import { RequestsTab } from './requests.tsx';
import { ScopeLink } from './scope-link.tsx';
import { TargetsTab } from './targets.tsx';
import { useExplanation } from './use-build.ts';

const TABS: [name: string, label: string, content: (props: { build: BuildDetail }) => ReactNode][] = [
  ['', 'Overview', OverviewTab],
  ['targets', 'Targets', TargetsTab],
  ['misses', 'Cache misses', MissesTab],
  ['requests', 'Cache requests', RequestsTab],
  ['timing', 'Timing', TimingTab],
  ['timeline', 'Timeline', TimelineTab],
  ['details', 'Details', DetailsTab],
];

/**
 * The tabs of a CI run, which is a series of shell steps that may start Bazel builds. It has fewer tabs than a build,
 * because targets and cache requests belong to the builds that it starts.
 */
const RUN_TABS: typeof TABS = [
  ['', 'Steps', RunOverview],
  ['log', 'Full log', ConsoleCard],
  ['details', 'Details', DetailsTab],
];

const DISCONNECTIONS = {
  client: 'The connection to the client closed before the build finished, so this page is incomplete.',
  server:
    'The Kiln server stopped or failed while this build was running, so this page is incomplete. The build itself may have gone on.',
  unknown: 'Events stopped arriving before the build finished, so this page is incomplete.',
};

/** Shows one invocation, which is either a build or a CI run. Its `facts` are what its build events reported. */
export function BuildPage({ id }: { id: string }): ReactNode {
  const [tab] = useParam('tab');
  // Polling never stops: Bazel prints this page's link before it sends any event, and data can arrive after a build
  // ends.
  const query = useApi<BuildDetail>(
    buildApiPath(id),
    {},
    { pollInterval: (last) => (!last || isQueuedOrRunning(last.state) ? 1000 : 5000) },
  );
  const error = useLastError(query);
  if (!query.data && error && hasStatus(error, 404)) return <AwaitedBuild reason={error.message} />;
  const tabs = query.data?.facts.run ? RUN_TABS : TABS;
  const [, , Content = OverviewTab] = tabs.find(([name]) => name === tab) ?? tabs[0] ?? [];
  return (
    <QueryBoundary query={query}>
      {(build) => (
        <>
          <Heading build={build} />
          {!build.facts.run && <BuildStats build={build} />}
          <Warnings build={build} />
          <PurgeNotices purges={build.purges} on="build" />
          <nav aria-label="Build" className="tabs ruled">
            {tabs.map(([name, label, content]) => (
              <Link
                key={name}
                href={buildPageUrl(id, { tab: name })}
                aria-current={content === Content ? 'page' : undefined}
              >
                {label}
              </Link>
            ))}
          </nav>
          <Content build={build} />
        </>
      )}
    </QueryBoundary>
  );
}

function Heading({ build }: { build: BuildDetail }): ReactNode {
  return (
    <div className="stack tight">
      <PageTitle>{formatBuildTitle(build)}</PageTitle>
      <div className="row headline">
        <h1>{formatBuildTitle(build)}</h1>
        {build.facts.run ? <RunControls build={build} /> : <StatusLabel of={build.state} />}
        {!build.facts.run && build.state === 'running' && (
          <>
            <span className="grow" />
            <CancelBuildActionsButton id={build.id} />
          </>
        )}
      </div>
      <div className="row loose muted">
        <BuildFact icon={User} text={formatBuildAuthor(build)} />
        <BuildFact icon={GitBranch} text={build.facts.branch} />
        <BuildFact icon={GitCommitHorizontal} text={build.facts.commit?.slice(0, 8)} />
        <BuildFact icon={Clock} text={formatDateTime(build.startedAt)} />
        {build.facts.run && <BuildFact icon={Timer} text={formatRunTime(build)} />}
        <BuildFact icon={Hash} text={shortenBuildId(build.id)} />
        <ScopeLink scope={build.scope} />
        {build.facts.parent && <Link href={buildPageUrl(build.facts.parent)}>Parent run</Link>}
      </div>
    </div>
  );
}

function BuildStats({ build }: { build: BuildDetail }): ReactNode {
  const { counts, targets, tests, durationMs, facts } = build;
  const { executions, uploaded, downloaded } = counts;
  const failures = [
    build.failedToBuild > 0 && `${formatCount(build.failedToBuild)} failed to build`,
    build.failedTests > 0 && `${pluralize(build.failedTests, 'test')} failed`,
  ];
  const total = Object.values(targets).reduce((sum, number) => sum + number, 0);
  return (
    <div className="card stats">
      <StatTile label="Duration" value={formatElapsed(durationMs)} detail={facts.tool} />
      <StatTile
        label="Targets"
        value={formatCount(total)}
        detail={failures.filter(Boolean).join(', ') || pluralize(tests, 'test')}
      />
      <CacheHitsTile build={build} />
      <StatTile
        label="Executed remotely"
        value={formatCount(executions)}
        detail={executions === 1 ? 'action' : 'actions'}
      />
      <StatTile label="Downloaded" value={formatBytes(downloaded)} detail={`${formatBytes(uploaded)} uploaded`} />
    </div>
  );
}

/** Counts actions as the explanation does. Until that arrives it counts lookups, of which an action may have any number. */
function CacheHitsTile({ build }: { build: BuildDetail }): ReactNode {
  const explanation = useExplanation(build).data;
  if (!explanation) {
    const { hits, misses } = build.counts;
    return <StatTile label="Cache hits" value={formatPercent(hits, hits + misses)} detail={formatLookups(build)} />;
  }
  const { hits, missed, notLookedUp } = splitActionCounts(explanation);
  const parts = [
    (hits + missed > 0 || notLookedUp === 0) && `${pluralize(hits, 'hit')}, ${pluralize(missed, 'miss', 'misses')}`,
    notLookedUp > 0 && `${formatCount(notLookedUp)} not looked up`,
  ];
  const detail = parts.filter(Boolean).join(', ');
  return <StatTile label="Cache hits" value={formatPercent(hits, hits + missed)} detail={detail} />;
}

function Warnings({ build: { state, disconnectedBy, malformedEvents, counts } }: { build: BuildDetail }): ReactNode {
  const warnings = [
    state === 'disconnected' && DISCONNECTIONS[disconnectedBy ?? 'unknown'],
    malformedEvents > 0 && `Skipped ${pluralize(malformedEvents, 'malformed event')}.`,
    counts.dropped > 0 &&
      `The request log is missing ${pluralize(counts.dropped, 'cache request')} that the server handled but could not record. If a limit was reached, raise it with --limit build-requests=COUNT or --limit request-buffer=SIZE.`,
  ];
  return warnings.map(
    (text) =>
      text && (
        <Callout key={text} tone="warn">
          {text}
        </Callout>
      ),
  );
}
