import { Workflow } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { Snippet } from '../components/controls.tsx';
import { PageTitle } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { repoPageUrl } from '../urls.ts';
import type { RepoView } from '../views.ts';
import { describeEventSource, LatestRuns, RepoWarnings } from './repo-parts.tsx';

/** Lists the git repositories that the server runs CI workflows for. */
export function ReposPage(): ReactNode {
  return (
    <>
      <PageTitle>Workflows</PageTitle>
      <h1>Workflows</h1>
      <QueryBoundary query={useApi<RepoView[]>('/repos', {}, { pollInterval: () => 5000 })}>
        {(repos) => (repos.length > 0 ? repos.map((repo) => <RepoCard key={repo.name} repo={repo} />) : <NoRepos />)}
      </QueryBoundary>
    </>
  );
}

function RepoCard({ repo }: { repo: RepoView }): ReactNode {
  return (
    <section className="card padded stack" aria-label={repo.name}>
      <div className="row">
        <h2 className="grow repo-name">
          <Link href={repoPageUrl(repo.name)}>{repo.name}</Link>
        </h2>
        <span className="muted">
          {repo.defaultBranch}
          {repo.commit && ` at ${repo.commit.slice(0, 8)}`} · {describeEventSource(repo)}
        </span>
      </div>
      <LatestRuns lane={repo} />
      <RepoWarnings repo={repo} />
    </section>
  );
}

function NoRepos(): ReactNode {
  return (
    <div className="card">
      <EmptyState icon={Workflow} title="No repositories yet">
        <div className="stack tight">
          <p>
            Add a repository that has a <code>buildbuddy.yaml</code> or a <code>kiln.yaml</code>. The command prints the
            remaining setup steps.
          </p>
          <Snippet>kiln repo add https://github.com/OWNER/NAME --token-file token.txt</Snippet>
        </div>
      </EmptyState>
    </div>
  );
}
