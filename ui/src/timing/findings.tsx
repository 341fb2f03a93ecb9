import { CircleCheck, CircleHelp, Lightbulb } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Bar, Card } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { WithFlags } from '../components/with-flags.tsx';
import { formatElapsed } from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { BuildDetail, BuildTiming, TimingFinding } from '../views.ts';
import { TimedActionName } from './action-table.tsx';

const FAST_BUILD_MS = 10_000;

export function FindingsCard({ build, timing }: { build: BuildDetail; timing: BuildTiming }): ReactNode {
  const { findings, elapsedMs } = timing;
  const title = build.state === 'running' ? 'What has taken time so far' : `Why it took ${formatElapsed(elapsedMs)}`;
  return (
    <Card title={title}>
      {findings.length === 0 ? (
        <NoFindings timing={timing} />
      ) : (
        <ol className="findings">
          {findings.map((finding) => (
            <li key={finding.kind}>
              <Finding build={build.id} finding={finding} elapsedMs={elapsedMs} />
            </li>
          ))}
        </ol>
      )}
      {findings.length > 1 && (
        <footer className="muted">Each cost is the most that a fix could save. They may overlap.</footer>
      )}
    </Card>
  );
}

function NoFindings({ timing: { profile, profileStatus, elapsedMs } }: { timing: BuildTiming }): ReactNode {
  if (profileStatus === 'pending') return <EmptyState icon={CircleHelp} title="Nothing stands out so far" />;
  const isFast = elapsedMs < FAST_BUILD_MS;
  return profile ? (
    <EmptyState icon={CircleCheck} title={isFast ? 'This build was fast' : 'Nothing stands out'}>
      <p>Kiln found no single cause that cost much of its time.</p>
    </EmptyState>
  ) : (
    <EmptyState icon={CircleHelp} title="Nothing stands out">
      <p>Without Bazel's profile, some causes cannot be seen.</p>
    </EmptyState>
  );
}

interface FindingProps {
  build: string;
  finding: TimingFinding;
  elapsedMs: number;
}

export function Finding({ build, finding, elapsedMs }: FindingProps): ReactNode {
  const { title, costMs, evidence, advice, actions } = finding;
  const [linkText, url] = getFollowUp(build, finding) ?? [];
  return (
    <div className="finding">
      <strong>{title}</strong>
      <span className="finding-cost">
        <span className="number">up to {formatElapsed(costMs)}</span>
        <Bar length={costMs / elapsedMs} tone="warn" />
      </span>
      <div className="stack tight">
        <p className="muted">{evidence.join(' ')}</p>
        {actions.length > 0 && (
          <div>
            {[...actions.entries()].map(([index, action]) => (
              <div key={index} className="cited-action">
                <span className="number">{formatElapsed(action.costMs)}</span>
                <TimedActionName build={build} of={action} />
              </div>
            ))}
          </div>
        )}
        <p className="finding-advice">
          <Lightbulb aria-label="What to try" />
          <span>
            <WithFlags text={advice} /> {url && <Link href={url}>{linkText}</Link>}
          </span>
        </p>
      </div>
    </div>
  );
}

/** Returns the page that tells more about a finding. */
function getFollowUp(build: string, { kind }: TimingFinding): [text: string, url: string] | undefined {
  switch (kind) {
    case 'worker-queue':
      return ['See the workers', '/cluster'];
    case 'cache-misses':
      return ['See the causes', buildPageUrl(build, { tab: 'misses' })];
    case 'downloads':
      return ['See the largest', buildPageUrl(build, { tab: 'requests', filter: 4, sort: 3, desc: true, groupBy: 0 })];
    case 'uploads':
      return ['See the largest', buildPageUrl(build, { tab: 'requests', filter: 5, sort: 3, desc: true, groupBy: 0 })];
    case 'lookups':
      return ['See the slowest', buildPageUrl(build, { tab: 'requests', sort: 2, desc: true, groupBy: 0 })];
    default:
      return undefined;
  }
}
