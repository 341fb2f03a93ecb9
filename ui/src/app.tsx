import { SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link, Redirect, Route, Switch, useLocation } from 'wouter';
import { ActionPage } from './action/action-page.tsx';
import { AdminPage } from './admin/admin-page.tsx';
import { BuildPage } from './build/build-page.tsx';
import { BuildsPage } from './builds/builds-page.tsx';
import { CausesPage } from './causes/causes-page.tsx';
import { ClusterPage } from './cluster/cluster-page.tsx';
import { PageTitle } from './components/layout.tsx';
import { EmptyState, QueryBoundary } from './components/states.tsx';
import { FullLogPage } from './log/log-page.tsx';
import { LoginPage } from './login-page.tsx';
import { PurgesPage } from './purges/purges-page.tsx';
import { RepoPage } from './repos/repo-page.tsx';
import { ReposPage } from './repos/repos-page.tsx';
import { getReturnPath, useSession } from './session.ts';
import { HeldKeyNotice, SignedOutNotice, SignInPage } from './sign-in-page.tsx';
import { FlakyTestsPage } from './tests/flaky-page.tsx';
import { TestHistoryPage } from './tests/history-page.tsx';
import { TopBar } from './top-bar.tsx';
import { TrendsPage } from './trends/trends-page.tsx';
import type { SessionView } from './views.ts';

export function App(): ReactNode {
  // The session's data (`view` below) is null if the user must sign in.
  const session = useSession();
  // The routes read the path from `location`, so they must be rendered again whenever it changes.
  useLocation();
  return (
    <>
      <a className="skip" href="#main">
        Skip to content
      </a>
      <TopBar />
      <main id="main" tabIndex={-1}>
        {session.data?.takesCredentials && !session.data.isSignedIn && <SignedOutNotice />}
        {session.data?.isSignedIn && <HeldKeyNotice />}
        <QueryBoundary query={session}>
          {(view) => (view ? <AppRoutes session={view} /> : <SignInPage />)}
        </QueryBoundary>
      </main>
    </>
  );
}

function AppRoutes({ session }: { session: SessionView }): ReactNode {
  const { isSignedIn, takesCredentials } = session;
  if (!isDecodable(location.pathname)) return <NotFoundPage />;
  return (
    <Switch>
      <Route path="/" component={BuildsPage} />
      <Route path="/invocation/*">{() => <BuildPage key={getPathSuffix()} id={getPathSuffix()} />}</Route>
      <Route path="/action/*">{() => <ActionPage key={getPathSuffix()} path={getPathSuffix()} />}</Route>
      <Route path="/log" component={FullLogPage} />
      <Route path="/causes" component={CausesPage} />
      <Route path="/trends" component={TrendsPage} />
      <Route path="/tests" component={FlakyTestsPage} />
      <Route path="/tests/history" component={TestHistoryPage} />
      <Route path="/repos" component={ReposPage} />
      <Route path="/repo/*">{() => <RepoPage key={getPathSuffix()} name={getPathSuffix()} />}</Route>
      <Route path="/cluster" component={ClusterPage} />
      <Route path="/purges" component={PurgesPage} />
      <Route path="/sign-in">{isSignedIn ? <Redirect to={getReturnPath()} replace /> : <SignInPage />}</Route>
      <Route path="/login">{isSignedIn || !takesCredentials ? <LoginPage session={session} /> : <SignInPage />}</Route>
      <Route path="/admin">
        <Redirect to="/admin/keys" replace />
      </Route>
      <Route path="/admin/keys">
        <AdminPage tab="keys" />
      </Route>
      <Route path="/admin/sessions">
        <AdminPage tab="sessions" />
      </Route>
      <Route path="/admin/audit-log">
        <AdminPage tab="audit-log" />
      </Route>
      <NotFoundPage />
    </Switch>
  );
}

function NotFoundPage(): ReactNode {
  return (
    <div className="card">
      <PageTitle>Page not found</PageTitle>
      <EmptyState icon={SearchX} title="Page not found">
        <p>
          Kiln has no page at <code>{location.pathname}</code>
        </p>
        <Link href="/">Go to builds</Link>
      </EmptyState>
    </div>
  );
}

function isDecodable(path: string): boolean {
  try {
    decodeURIComponent(path);
    return true;
  } catch {
    return false;
  }
}

/** Returns the decoded path after its first segment. The router's own parameters are only partly decoded. */
function getPathSuffix(): string {
  return decodeURIComponent(location.pathname.replace(/^\/[^/]*\//, ''));
}
