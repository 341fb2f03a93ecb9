import type { HttpRoute } from '../../transport/http/route.ts';
import { createActionRoutes } from './action-routes.ts';
import { createAuditLogRoutes } from './admin/audit-log-routes.ts';
import { createKeyRoutes } from './admin/key-routes.ts';
import { createAppRoutes } from './app-routes.ts';
import { createAuditRoutes } from './audit-routes.ts';
import { createBazelSetupRoutes } from './bazel-routes.ts';
import { createBuildRoutes } from './build-routes.ts';
import { createCancelRoutes } from './cancel-routes.ts';
import { createClusterRoutes } from './cluster-routes.ts';
import type { WebDeps } from './deps.ts';
import { createLogRoutes } from './log-routes.ts';
import { createLoginRoutes } from './login/login-routes.ts';
import { createPurgeRoutes } from './purge-routes.ts';
import { createSessionAdminRoutes } from './sign-in/admin-routes.ts';
import { createOidcRoutes } from './sign-in/oidc-routes.ts';
import { createSessionRoutes } from './sign-in/session-routes.ts';
import { createTestRoutes } from './test-routes.ts';
import { createTimelineRoutes } from './timeline-routes.ts';
import { createTimingRoutes } from './timing-routes.ts';
import { createTrendRoutes } from './trend-routes.ts';

/**
 * Creates the routes of the web UI and its API. `extraRoutes` are further API routes, such as those for CI runs. The
 * API routes, including the extra ones, accept the sign-in cookie as a credential. No other route of the server does.
 */
export async function createWebRoutes(deps: WebDeps, extraRoutes: readonly HttpRoute[]): Promise<HttpRoute[]> {
  const routes = [
    ...createSessionRoutes(deps),
    ...createOidcRoutes(deps),
    ...createSessionAdminRoutes(deps),
    ...createLoginRoutes(deps),
    ...createKeyRoutes(deps),
    ...createAuditLogRoutes(deps),
    ...createBazelSetupRoutes(deps),
    ...createBuildRoutes(deps),
    ...createTimelineRoutes(deps),
    ...createTimingRoutes(deps),
    ...createTrendRoutes(deps),
    ...createTestRoutes(deps),
    ...createActionRoutes(deps),
    ...createLogRoutes(deps),
    ...createAuditRoutes(deps),
    ...createClusterRoutes(deps),
    ...createPurgeRoutes(deps),
    ...createCancelRoutes(deps),
    ...extraRoutes,
  ];
  return [
    ...routes.map((route) => ({ ...route, findCookieCredential: deps.cookies.findSessionSecret })),
    ...(await createAppRoutes()),
  ];
}
