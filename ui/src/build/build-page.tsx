import { Clock, GitBranch, GitCommitHorizontal, type LucideIcon, Timer, User } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildApi, buildPage, useParam } from '../addresses.ts';
import { useApi } from '../api.ts';
import { authorOf, titleOf } from '../builds/describe.ts';
import { count, duration, moment, percent, plural, size } from '../format.ts';
import { Notice, Stat, Title } from '../parts/layout.tsx';
import { Loaded } from '../parts/states.tsx';
import { Status } from '../parts/status.tsx';
import { RunControls } from '../run/run-controls.tsx';
import { RunOverview } from '../run/run-overview.tsx';
import type { BuildDetail } from '../views.ts';
import { Details } from './details.tsx';
import { Misses } from './misses.tsx';
import { Console, Overview } from './overview.tsx';
import { Requests } from './requests.tsx';
import { Targets } from './targets.tsx';
import { TimelineCard } from './timeline.tsx';

const TABS: [name: string, label: string, content: (props: { build: BuildDetail }) => ReactNode][] = [
  ['', 'Overview', Overview],
  ['targets', 'Targets', Targets],
  ['misses', 'Cache misses', Misses],
  ['requests', 'Cache requests', Requests],
  ['timeline', 'Timeline', TimelineCard],
  ['details', 'Details', Details],
];

/** A run's targets and requests are on the pages of its builds. */
const RUN_TABS: typeof TABS = [
  ['', 'Steps', RunOverview],
  ['log', 'Whole log', Console],
  ['details', 'Details', Details],
];

export function BuildPage({ id }: { id: string }): ReactNode {
  const [tab] = useParam('tab');
  // Bazel prints the link before it sends anything, and a build that is over may still have more to say.
  const query = useApi<BuildDetail>(
    buildApi(id),
    {},
    { every: (last) => (!last || last.state === 'running' ? 1000 : 5000) },
  );
  const tabs = query.data?.facts.run ? RUN_TABS : TABS;
  const Content = (tabs.find(([name]) => name === tab) ?? tabs[0])?.[2] ?? Overview;
  return (
    <Loaded query={query}>
      {(build) => (
        <>
          <Heading build={build} />
          {!build.facts.run && <Figures build={build} />}
          <Warnings build={build} />
          <nav aria-label="Build" className="tabs ruled">
            {tabs.map(([name, label, content]) => (
              <Link
                key={name}
                href={buildPage(id, { tab: name })}
                aria-current={content === Content ? 'page' : undefined}
              >
                {label}
              </Link>
            ))}
          </nav>
          <Content build={build} />
        </>
      )}
    </Loaded>
  );
}

function Heading({ build }: { build: BuildDetail }): ReactNode {
  const fact = (Icon: LucideIcon, text: string | undefined): ReactNode =>
    text && (
      <span className="with-icon">
        <Icon />
        {text}
      </span>
    );
  return (
    <div className="stack tight">
      <Title>{titleOf(build)}</Title>
      <div className="row headline">
        <h1>{titleOf(build)}</h1>
        {build.facts.run ? <RunControls build={build} /> : <Status of={build.state} />}
      </div>
      <div className="row loose muted">
        {fact(User, authorOf(build))}
        {fact(GitBranch, build.facts.branch)}
        {fact(GitCommitHorizontal, build.facts.commit?.slice(0, 8))}
        {fact(Clock, moment(build.startedAt))}
        {build.facts.run && fact(Timer, duration(build.durationMs))}
        {build.facts.parent && <Link href={buildPage(build.facts.parent)}>Part of a run</Link>}
      </div>
    </div>
  );
}

function Figures({ build: { counts, targets, tests, durationMs, facts } }: { build: BuildDetail }): ReactNode {
  const { hits, misses, executions, uploaded, downloaded } = counts;
  const failed = (targets.failed ?? 0) + (targets.timeout ?? 0);
  const total = Object.values(targets).reduce((sum, number) => sum + number, 0);
  return (
    <div className="card stats">
      <Stat label="Duration" value={duration(durationMs)} detail={facts.tool} />
      <Stat
        label="Targets"
        value={count(total)}
        detail={failed > 0 ? `${count(failed)} failed` : plural(tests, 'test')}
      />
      <Stat
        label="Cache hits"
        value={percent(hits, hits + misses)}
        detail={`${plural(hits, 'hit')}, ${plural(misses, 'miss', 'misses')}`}
      />
      <Stat label="Ran remotely" value={count(executions)} detail={executions === 1 ? 'action' : 'actions'} />
      <Stat label="Downloaded" value={size(downloaded)} detail={`${size(uploaded)} uploaded`} />
    </div>
  );
}

function Warnings({ build: { state, malformedEvents, counts } }: { build: BuildDetail }): ReactNode {
  const warnings = [
    state === 'disconnected' && 'The client went away before the build ended. This is what it had sent.',
    malformedEvents > 0 && `Skipped ${plural(malformedEvents, 'malformed event')}.`,
    counts.dropped > 0 && `The log lacks ${plural(counts.dropped, 'cache request')}, served but not recorded.`,
  ];
  return warnings.map(
    (text) =>
      text && (
        <Notice key={text} tone="warn">
          {text}
        </Notice>
      ),
  );
}
