import { SearchX } from 'lucide-react';
import { type ReactNode, useEffect } from 'react';
import { Link, Redirect, Route, Switch, useLocation } from 'wouter';
import { ActionPage } from './action/action-page.tsx';
import { BuildPage } from './build/build-page.tsx';
import { BuildsPage } from './builds/builds-page.tsx';
import { ClusterPage } from './cluster/cluster-page.tsx';
import { Empty, Loaded } from './parts/states.tsx';
import { RepoPage } from './repos/repo-page.tsx';
import { ReposPage } from './repos/repos-page.tsx';
import { useSession } from './session.ts';
import { SignInPage } from './sign-in-page.tsx';
import { TopBar } from './top-bar.tsx';

export function App(): ReactNode {
  const session = useSession();
  const [path] = useLocation();
  useEffect(() => void (path && scrollTo(0, 0)), [path]);
  return (
    <>
      <a className="skip" href="#main">
        Skip to the content
      </a>
      <TopBar />
      <main id="main" tabIndex={-1}>
        <Loaded query={session}>{(view) => (view ? <Pages isSignedIn={view.isSignedIn} /> : <SignInPage />)}</Loaded>
      </main>
    </>
  );
}

function Pages({ isSignedIn }: { isSignedIn: boolean }): ReactNode {
  return (
    <Switch>
      <Route path="/" component={BuildsPage} />
      <Route path="/invocation/*">{() => <BuildPage key={restOfPath()} id={restOfPath()} />}</Route>
      <Route path="/action/*">{() => <ActionPage key={restOfPath()} path={restOfPath()} />}</Route>
      <Route path="/repos" component={ReposPage} />
      <Route path="/repo/*">{() => <RepoPage key={restOfPath()} name={restOfPath()} />}</Route>
      <Route path="/cluster" component={ClusterPage} />
      <Route path="/sign-in">{isSignedIn ? <Redirect to="/" replace /> : <SignInPage />}</Route>
      <Empty icon={SearchX} title="There is no such page">
        <Link href="/">See the builds</Link>
      </Empty>
    </Switch>
  );
}

/** What follows the first segment. The router's own parameters are only partly decoded. */
function restOfPath(): string {
  return decodeURIComponent(location.pathname.replace(/^\/[^/]*\//, ''));
}
