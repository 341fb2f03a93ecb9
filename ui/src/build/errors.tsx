import type { ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { Card, Collapsible } from '../components/layout.tsx';
import { LoadMore, QueryBoundary } from '../components/states.tsx';
import { formatCount, pluralize } from '../format.ts';
import { BlobLog } from '../log/log-view.tsx';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail, BuildErrorsPage, BuildProblem, TargetFailure } from '../views.ts';
import { refreshWhileRunning } from './use-build.ts';

/** Shows why a build failed, apart from its failed tests. It renders nothing if the build has no such errors. */
export function ErrorsCard({ build }: { build: BuildDetail }): ReactNode {
  const mayHaveErrors = build.problemCount > 0 || Boolean(build.facts.failure) || build.state === 'failed';
  return mayHaveErrors && <ErrorList build={build} />;
}

function ErrorList({ build }: { build: BuildDetail }): ReactNode {
  const pages = usePagedApi<BuildErrorsPage>(buildApiPath(build.id, '/errors'), {}, refreshWhileRunning(build, 2000));
  const { summary, logged, total = 0 } = pages.data?.[0] ?? {};
  const problems = pages.data?.flatMap(({ rows }) => rows) ?? [];
  if (!pages.error && !summary && !logged && total === 0) return null;
  const count = total + (logged ? logged.messages.length + logged.omitted : 0);
  return (
    <Card title="Errors" tone="bad" tools={count > 1 && <span className="muted">{pluralize(count, 'error')}</span>}>
      <QueryBoundary query={pages}>
        {() => (
          <>
            {logged?.messages.map((message) => (
              <LoggedError key={message} message={message} />
            ))}
            {logged && logged.omitted > 0 && (
              <p className="item padded muted">
                The log has at least {pluralize(logged.omitted, 'more error')} of this kind.
              </p>
            )}
            {summary && <p className="item padded message">{summary}</p>}
            <ProblemList problems={problems} />
          </>
        )}
      </QueryBoundary>
      <LoadMore pages={pages}>
        {pages.hasNextPage && `${formatCount(count - total + problems.length)} of ${pluralize(count, 'error')}`}
      </LoadMore>
    </Card>
  );
}

/** Shows why the target `label` failed to build, inside its open row. */
export function TargetFailureBox({ label, failure }: { label: string; failure: TargetFailure }): ReactNode {
  const { problems, dependencies, logged, isCut } = failure;
  const blamed = [...new Set([...problems.map((problem) => problem.label), ...dependencies])].filter(
    (other) => other !== label,
  );
  if (problems.length + dependencies.length + logged.length === 0)
    return (
      <p className="muted">No reason was recorded for this target. The Overview has the build's errors and log.</p>
    );
  return (
    <>
      {blamed.length > 0 && (
        <p>
          {blamed.length === 1 ? 'A dependency failed: ' : 'Dependencies failed: '}
          <span className="mono">{blamed.join(', ')}</span>
        </p>
      )}
      {problems.length + logged.length > 0 && (
        <div className="failure-box">
          {logged.map((message) => (
            <LoggedError key={message} message={message} />
          ))}
          <ProblemList problems={problems} />
        </div>
      )}
      {isCut && <p className="muted">This target has more errors than these. The Overview has the build's errors.</p>}
    </>
  );
}

function LoggedError({ message }: { message: string }): ReactNode {
  return (
    <div className="item padded">
      <pre>{message}</pre>
      <small className="muted">From the log</small>
    </div>
  );
}

/** The first error that has output starts open. */
function ProblemList({ problems }: { problems: readonly BuildProblem[] }): ReactNode {
  const hasOutput = ({ files }: BuildProblem): boolean => files.some(({ blob }) => blob);
  const firstWithOutput = problems.findIndex(hasOutput);
  return [...problems.entries()].map(([index, problem]) => {
    const { label, message, output, files } = problem;
    const summary = (
      <span className="grow">
        <strong>{label}</strong> <span className={message.includes('\n') ? 'message mono' : 'message'}>{message}</span>
        {output && <small className="muted mono problem-output">{output}</small>}
      </span>
    );
    return hasOutput(problem) ? (
      <Collapsible
        key={index}
        id={String(index)}
        className="item"
        summary={summary}
        startsOpen={index === firstWithOutput}
      >
        {files.map((file) => (
          <BlobLog key={file.name} file={file} />
        ))}
      </Collapsible>
    ) : (
      <p key={index} className="item padded">
        {summary}
        {files.length > 0 && <small className="muted">Its output was not uploaded to the cache. See the log.</small>}
      </p>
    );
  });
}
