import type { Route } from '../../transport/http/route.ts';
import { actionRoutes } from './action-routes.ts';
import { appRoutes } from './app-routes.ts';
import { buildRoutes } from './build-routes.ts';
import { clusterRoutes } from './cluster-routes.ts';
import { SignIn } from './sign-in.ts';
import type { Site } from './site.ts';

/** The web UI and its API, of which `more` is a part. Only these routes take a cookie as a credential. */
export async function webRoutes(site: Site, more: readonly Route[]): Promise<Route[]> {
  const { db, clock } = site.builds.archive;
  const signIn = await SignIn.open(db, clock);
  const routes = [...signIn.routes(site), ...buildRoutes(site), ...actionRoutes(site), ...clusterRoutes(site), ...more];
  return [...routes.map((route) => ({ ...route, credentialIn: signIn.credentialIn })), ...(await appRoutes())];
}
