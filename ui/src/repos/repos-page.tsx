import { Workflow } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { repoPage } from '../addresses.ts';
import { useApi } from '../api.ts';
import { Snippet } from '../parts/controls.tsx';
import { Title } from '../parts/layout.tsx';
import { Empty, Loaded } from '../parts/states.tsx';
import type { RepoView } from '../views.ts';
import { Latest, RepoWarnings, sourceOf } from './repo-parts.tsx';

export function ReposPage(): ReactNode {
  return (
    <>
      <Title>Workflows</Title>
      <h1>Workflows</h1>
      <Loaded query={useApi<RepoView[]>('/repos', {}, { every: () => 5000 })}>
        {(repos) => (repos.length > 0 ? repos.map((repo) => <RepoCard key={repo.name} repo={repo} />) : <NoRepos />)}
      </Loaded>
    </>
  );
}

function RepoCard({ repo }: { repo: RepoView }): ReactNode {
  return (
    <section className="card padded stack" aria-label={repo.name}>
      <div className="row">
        <h2 className="grow clip">
          <Link href={repoPage(repo.name)}>{repo.name}</Link>
        </h2>
        <span className="muted">
          {repo.defaultBranch} · {sourceOf(repo)}
        </span>
      </div>
      <Latest runs={repo.latest} />
      <RepoWarnings repo={repo} />
    </section>
  );
}

function NoRepos(): ReactNode {
  return (
    <div className="card">
      <Empty icon={Workflow} title="No repositories yet">
        <div className="stack tight">
          <p>
            Add one that has a <code>buildbuddy.yaml</code> or a <code>kiln.yaml</code>. The command prints what is left
            to do.
          </p>
          <Snippet>kiln repo add https://github.com/OWNER/NAME --token-file token.txt</Snippet>
        </div>
      </Empty>
    </div>
  );
}
