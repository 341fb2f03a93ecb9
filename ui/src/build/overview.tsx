import { Download, ScrollText } from 'lucide-react';
import { type ReactNode, useState } from 'react';
import { Link } from 'wouter';
import { SearchBox } from '../components/controls.tsx';
import { Callout, Card, Collapsible } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { BlobLog, LogView } from '../log/log-view.tsx';
import { FailedTests } from '../tests/failed-tests.tsx';
import { buildApiPath, buildPageUrl } from '../urls.ts';
import type { BuildDetail, BuildProblem } from '../views.ts';
import { CauseList } from './cause.tsx';
import { ExecutionLogAdvice } from './log-advice.tsx';
import { ActionCounts } from './misses.tsx';
import { NondeterminismCard } from './nondeterminism.tsx';
import { useExplanation } from './use-build.ts';

const MAX_CAUSES_SHOWN = 5;

/** Shows a build's errors, failed tests, main causes of cache misses, and log. `facts` come from its build events. */
export function OverviewTab({ build }: { build: BuildDetail }): ReactNode {
  const { problems, tests, facts } = build;
  return (
    <>
      {(problems.length > 0 || facts.failure) && <ErrorsCard build={build} />}
      {tests > 0 && <FailedTests build={build} />}
      <MainCauses build={build} />
      <ConsoleCard build={build} />
    </>
  );
}

export function ErrorsCard({ build: { problems, facts } }: { build: BuildDetail }): ReactNode {
  const renderSummary = ({ label, message }: BuildProblem): ReactNode => (
    <span className="grow">
      <strong>{label}</strong> <span className="message">{message}</span>
    </span>
  );
  return (
    <Card title="Errors" tone="bad">
      {facts.failure && <p className="padded message">{facts.failure}</p>}
      {[...problems.entries()].map(([index, problem]) =>
        problem.files.some(({ blob }) => blob) ? (
          <Collapsible key={index} className="item" summary={renderSummary(problem)} startsOpen={index === 0}>
            {problem.files.map((file) => (
              <BlobLog key={file.name} file={file} />
            ))}
          </Collapsible>
        ) : (
          <p key={index} className="item padded">
            {renderSummary(problem)}
          </p>
        ),
      )}
    </Card>
  );
}

function MainCauses({ build }: { build: BuildDetail }): ReactNode {
  const query = useExplanation(build);
  const { data } = query;
  // Until the explanation arrives, the build's requests tell whether it is likely to have anything to show.
  const hasMisses = data ? data.misses > 0 : build.counts.misses + build.counts.executions > 0;
  if (!hasMisses) return null;
  const total = data?.causes.length ?? 0;
  const link = (
    <Link href={buildPageUrl(build.id, { tab: 'misses' })}>
      {total > MAX_CAUSES_SHOWN ? 'More causes' : 'Compare builds'}
    </Link>
  );
  return (
    <>
      <NondeterminismCard explanation={data} />
      <Card title="Cache miss causes" tools={link}>
        <QueryBoundary query={query}>
          {(explanation) => (
            <>
              <div className="padded">
                <ActionCounts explanation={explanation} />
              </div>
              <ExecutionLogAdvice build={build} explanation={explanation} />
              <CauseList explanation={explanation} causes={explanation.causes.slice(0, MAX_CAUSES_SHOWN)} />
            </>
          )}
        </QueryBoundary>
      </Card>
    </>
  );
}

export function ConsoleCard({
  build: { id, hasEvents, consoleBytes, consoleIsCut },
}: {
  build: BuildDetail;
}): ReactNode {
  const [filter, setFilter] = useState('');
  const path = buildApiPath(id, '/log');
  if (!hasEvents) {
    return (
      <Card title="Log">
        <EmptyState icon={ScrollText} title="This build sent no build events">
          <p>
            Only its cache requests were recorded. To see its log, targets and tests, run Bazel with{' '}
            <code>--bes_backend</code>.
          </p>
        </EmptyState>
      </Card>
    );
  }
  const tools = (
    <>
      <SearchBox label="Filter lines" value={filter} onChange={setFilter} />
      <a className="button icon" href={`/api${path}`} download aria-label="Download log" title="Download log">
        <Download />
      </a>
    </>
  );
  return (
    <Card title="Log" tools={tools}>
      {consoleIsCut && (
        <Callout tone="warn">
          The log was truncated at the server's size limit (raise it with <code>--limit log-size=SIZE</code>).
        </Callout>
      )}
      <LogView label="Console output" source={{ path, size: consoleBytes }} filter={filter} />
    </Card>
  );
}
