import { GitBranch, Play } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage, repoPage, useParam } from '../addresses.ts';
import { useApi, usePages } from '../api.ts';
import { ago, commandLine, duration, moment, sentence } from '../format.ts';
import { Select, Snippet } from '../parts/controls.tsx';
import { Card, Table, Title } from '../parts/layout.tsx';
import { Empty, Loaded, LoadMore } from '../parts/states.tsx';
import { Status } from '../parts/status.tsx';
import type { EventView, Page, RepoDetail, WorkflowRunView } from '../views.ts';
import { Latest, RepoWarnings, sourceOf } from './repo-parts.tsx';

const FRESH = { every: () => 2000 };

export function RepoPage({ name }: { name: string }): ReactNode {
  return (
    <Loaded query={useApi<RepoDetail>('/repo', { name }, FRESH)}>
      {(repo) => (
        <>
          <div className="stack tight">
            <Title>{repo.name}</Title>
            <div className="row headline">
              <h1>{repo.name}</h1>
            </div>
            <div className="row loose muted">
              <span>{sourceOf(repo)}</span>
              {repo.nextScheduledAt && <span>Next scheduled run: {moment(repo.nextScheduledAt)}</span>}
            </div>
          </div>
          <RepoWarnings repo={repo} />
          <Branches repo={repo} />
          <Runs repo={repo} />
          {repo.events.length > 0 && <Events events={repo.events} />}
        </>
      )}
    </Loaded>
  );
}

function Branches({ repo: { name: repo, lanes } }: { repo: RepoDetail }): ReactNode {
  return (
    <Card title="Branches">
      <Table className="branches" headings={['Branch', 'Latest runs']}>
        {lanes.map(({ name, latest }) => (
          <tr key={name}>
            <td>
              <Link href={repoPage(repo, { branch: name })} className="with-icon" replace>
                <GitBranch />
                <span className="clip branch">{name}</span>
              </Link>
            </td>
            <td className="main">
              <Latest runs={latest} />
            </td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}

function Runs({ repo: { name, lanes, defaultBranch } }: { repo: RepoDetail }): ReactNode {
  const [branch, setBranch] = useParam('branch');
  const pages = usePages<Page<WorkflowRunView>>('/repo/runs', { name, branch }, FRESH);
  const runs = pages.data?.flatMap(({ rows }) => rows) ?? [];
  const options = [...new Set(['', ...lanes.map((lane) => lane.name), branch])].map(
    (lane) => [lane, lane || 'All'] as const,
  );
  return (
    <Card title="Runs" tools={<Select label="Branch" value={branch} onChange={setBranch} options={options} />}>
      <Loaded query={pages}>
        {() =>
          runs.length > 0 ? (
            <Table className="builds" headings={['Status', 'Action', 'Branch', 'By', '>Duration', '>Started']}>
              {runs.map((run) => (
                <RunRow key={run.id} run={run} />
              ))}
            </Table>
          ) : (
            <Empty icon={Play} title="No runs yet">
              <div className="stack tight">
                <p>Push a commit, or run what is there:</p>
                <Snippet>{commandLine(['kiln', 'workflow', 'run', '--repo', name, '--branch', defaultBranch])}</Snippet>
              </div>
            </Empty>
          )
        }
      </Loaded>
      <LoadMore pages={pages} />
    </Card>
  );
}

function RunRow({ run }: { run: WorkflowRunView }): ReactNode {
  return (
    <tr>
      <td>
        <Status of={run.state} />
      </td>
      <td className="main">
        <Link href={buildPage(run.id)} className="clip whole-row">
          {run.action}
        </Link>
        <small className="muted clip">{sentence(run.cause)}</small>
      </td>
      <td>
        <span className="clip branch">{run.lane}</span>
        <small className="muted clip mono">{run.commit.slice(0, 8)}</small>
      </td>
      <td className="muted">
        <span className="clip branch">{run.actor}</span>
      </td>
      <td className="number">{duration(run.durationMs)}</td>
      <td className="number muted" title={moment(run.startedAt)}>
        {ago(run.startedAt)}
      </td>
    </tr>
  );
}

/** It answers "why did my push start nothing?". */
function Events({ events }: { events: readonly EventView[] }): ReactNode {
  return (
    <Card title="Recent events">
      <Table className="events" headings={['Event', 'What came of it', '>When']}>
        {events.map(({ id, at, cause, commit, note }) => (
          <tr key={id}>
            <td>
              <span className="clip">{sentence(cause)}</span>
              <small className="muted clip mono">{commit.slice(0, 8)}</small>
            </td>
            <td className="main message">{note}</td>
            <td className="number muted" title={moment(at)}>
              {ago(at)}
            </td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}
