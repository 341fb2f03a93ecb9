import { GitBranch, Play } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi, usePagedApi } from '../api.ts';
import { Select } from '../components/controls.tsx';
import { DurationCell } from '../components/duration-cell.tsx';
import { Card, DataTable, PageTitle } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { StatusLabel } from '../components/status.tsx';
import { capitalize, formatCount, formatDateTime, formatTimeAgo } from '../format.ts';
import { buildPageUrl, repoPageUrl, useParam } from '../urls.ts';
import type { EventView, RepoDetail, ResultPage, WorkflowRunView } from '../views.ts';
import { FileWarnings } from './file-warnings.tsx';
import { describeEventSource, LatestRuns, RepoWarnings } from './repo-parts.tsx';
import { StartWorkflowButton } from './start-workflow.tsx';

const REFRESH = { pollInterval: () => 2000 };

/**
 * Shows a repository's CI runs. A run's "action" is a job in the workflow file, and its "lane" is its branch, or a
 * label such as `tag v1` or `fork #7`.
 */
export function RepoPage({ name }: { name: string }): ReactNode {
  return (
    <QueryBoundary query={useApi<RepoDetail>('/repo', { name }, REFRESH)}>
      {(repo) => (
        <>
          <div className="stack tight">
            <PageTitle>{repo.name}</PageTitle>
            <div className="row headline">
              <h1 className="grow">{repo.name}</h1>
              {repo.mayStart && <StartWorkflowButton repo={repo} />}
            </div>
            <div className="row loose muted">
              <span>{describeEventSource(repo)}</span>
              {repo.nextScheduledAt && <span>Next scheduled run: {formatDateTime(repo.nextScheduledAt)}</span>}
            </div>
          </div>
          <RepoWarnings repo={repo} />
          <FileWarnings repo={repo} />
          <Branches repo={repo} />
          <Runs repo={repo} />
          {repo.events.length > 0 && <Events events={repo.events} />}
        </>
      )}
    </QueryBoundary>
  );
}

function Branches({ repo: { name: repo, lanes, omittedLanes } }: { repo: RepoDetail }): ReactNode {
  return (
    <Card title="Branches">
      <DataTable className="branches" headings={['Branch', 'Tip', 'Runs at the tip']} wraps>
        {lanes.map(({ name, commit, latest }) => (
          <tr key={name}>
            <td>
              <Link href={repoPageUrl(repo, { branch: name })} className="with-icon" replace>
                <GitBranch />
                <span className="clip branch">{name}</span>
              </Link>
            </td>
            <td className="muted mono">{commit?.slice(0, 8)}</td>
            <td className="main">
              <LatestRuns lane={{ commit, latest }} />
            </td>
          </tr>
        ))}
      </DataTable>
      {omittedLanes > 0 && (
        <footer className="muted">And {formatCount(omittedLanes)} more that ran less recently</footer>
      )}
    </Card>
  );
}

function Runs({ repo: { name, lanes, mayStart } }: { repo: RepoDetail }): ReactNode {
  const [branch, setBranch] = useParam('branch');
  const pages = usePagedApi<ResultPage<WorkflowRunView>>('/repo/runs', { name, branch }, REFRESH);
  const runs = pages.data?.flatMap(({ rows }) => rows) ?? [];
  // The empty name selects all branches. The branch in the URL is an option even if it is not among the lanes.
  const options = [...new Set(['', ...lanes.map((lane) => lane.name), branch])].map(
    (lane) => [lane, lane || 'All'] as const,
  );
  // A `>` before a table's heading right-aligns its column.
  return (
    <Card title="Runs" tools={<Select label="Branch" value={branch} onChange={setBranch} options={options} />}>
      <QueryBoundary query={pages}>
        {() =>
          runs.length > 0 ? (
            <DataTable
              className="builds"
              headings={['Status', 'Action', 'Branch', 'Triggered by', '>Duration', '>Started']}
              wraps
            >
              {runs.map((run) => (
                <RunRow key={run.id} run={run} />
              ))}
            </DataTable>
          ) : (
            <EmptyState icon={Play} title="No runs yet">
              <p>
                {mayStart ? 'Push a commit, or start one with Run workflow.' : 'A push or a pull request starts one.'}
              </p>
            </EmptyState>
          )
        }
      </QueryBoundary>
      <LoadMore pages={pages} />
    </Card>
  );
}

function RunRow({ run }: { run: WorkflowRunView }): ReactNode {
  return (
    <tr>
      <td>
        <StatusLabel of={run.state} />
      </td>
      <td className="main title">
        <Link href={buildPageUrl(run.id)} className="clip whole-row">
          {run.action}
        </Link>
        <small className="muted clip">{capitalize(run.cause)}</small>
      </td>
      <td>
        <span className="clip branch">{run.lane}</span>
        <small className="muted clip mono">{run.commit.slice(0, 8)}</small>
      </td>
      <td className="muted">{run.actor && <span className="clip branch">{run.actor}</span>}</td>
      <DurationCell of={run} />
      <td className="number muted unlabelled" title={formatDateTime(run.startedAt)}>
        {formatTimeAgo(run.startedAt)}
      </td>
    </tr>
  );
}

/** Lists the repository's recent events and the result of each, to answer "why did my push not start a run?". */
function Events({ events }: { events: readonly EventView[] }): ReactNode {
  return (
    <Card title="Recent events">
      <DataTable className="events" headings={['Event', 'Result', '>Time']} wraps>
        {events.map(({ id, at, cause, commit, note }) => (
          <tr key={id}>
            <td>
              <span className="clip">{capitalize(cause)}</span>
              <small className="muted clip mono">{commit.slice(0, 8)}</small>
            </td>
            <td className="main">
              <div className="message">{note}</div>
            </td>
            <td className="number muted unlabelled" title={formatDateTime(at)}>
              {formatTimeAgo(at)}
            </td>
          </tr>
        ))}
      </DataTable>
    </Card>
  );
}
