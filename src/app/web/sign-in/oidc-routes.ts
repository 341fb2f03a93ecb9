import { Code, KilnError } from '../../../lib/errors.ts';
import { formatDuration, SECOND } from '../../../lib/units.ts';
import type { Identity } from '../../../transport/auth/identity.ts';
import { formatUserCaller } from '../../../transport/auth/oidc/user-rules.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WebDeps } from '../deps.ts';
import { ATTEMPT_LIFETIME } from './cookies.ts';
import { defineSignInRoute, describeBrowser } from './open-route.ts';

/** A longer address would not fit in the cookie that keeps it during the sign-in. */
const MAX_RETURN_LENGTH = 2000;
/** Anyone can make a sign-in fail, so failures get one warning in this time, and the rest are logged at debug level. */
const WARNING_INTERVAL = 10 * SECOND;
const UNKNOWN_ATTEMPT = `this sign-in was not begun in this browser, or took more than ${formatDuration(ATTEMPT_LIFETIME)}; try again, with cookies allowed`;

/** Creates the two routes of the authorization code flow: one sends the browser to the provider, and one takes it back. */
export function createOidcRoutes({ provider, sessions, cookies, publicUrl, builds, auditLog }: WebDeps): HttpRoute[] {
  const { clock, telemetry } = builds.deps;
  let warnedAt = Number.NEGATIVE_INFINITY;
  const logFailure = (message: string): void => {
    const isDue = clock.now() >= warnedAt + WARNING_INTERVAL;
    if (isDue) warnedAt = clock.now();
    telemetry.log[isDue ? 'warn' : 'debug'](`a sign-in failed: ${message}`);
  };

  // This is a POST, so another site cannot begin a sign-in, and a failure can be shown on the sign-in page itself.
  const begin = defineSignInRoute('POST /oidc/start', async (exchange) => {
    if (!provider) throw noProviderError();
    const returnTo = parseReturnPath(exchange.query.get('next') ?? '/');
    // The server has checked that an Origin header names one of its own hosts.
    const origin = exchange.header('origin') ?? publicUrl ?? exchange.ownOrigin;
    // The provider sends the browser back to the public URL, so the sign-in's cookie must be set there.
    if (publicUrl && origin !== publicUrl) return { url: publicUrl + formatSignInPath(returnTo) };
    const asksAccount = exchange.query.get('account') === 'ask';
    const { url, attempt } = await provider.begin(`${origin}/api/oidc/callback`, { asksAccount });
    cookies.addAttempt(exchange, { ...attempt, returnTo });
    cookies.clearNotice(exchange);
    return { url };
  });

  const finish = defineSignInRoute('GET /oidc/callback', async (exchange) => {
    if (!provider || !sessions) throw noProviderError();
    const attempt = cookies.takeAttempt(exchange, exchange.query.get('state') ?? '');
    const record = (who: Pick<Identity, 'name' | 'role'>, error?: unknown): Promise<void> =>
      auditLog.record(exchange.context.describeActor('http', who), { action: 'session.sign-in' }, error);
    try {
      if (!attempt) throw new KilnError(Code.INVALID_ARGUMENT, UNKNOWN_ATTEMPT);
      const user = await provider.finish(attempt, exchange.query);
      const { secret, identity } = await sessions
        .signInWithProvider(user, describeBrowser(exchange))
        .catch(async (error) => {
          await record({ name: formatUserCaller(user), role: 'none' }, error);
          throw error;
        });
      await record(identity);
      cookies.setSession(exchange, secret, attempt.redirectUri);
      redirect(exchange, attempt.returnTo);
    } catch (thrown) {
      const { message } = KilnError.from(thrown);
      if (attempt) logFailure(message);
      cookies.setNotice(exchange, { kind: 'failed', text: message });
      redirect(exchange, formatSignInPath(attempt?.returnTo ?? '/'));
    }
  });

  // The provider's redirect comes from another site. The attempt's cookie, and not the Origin header, protects it.
  return [begin, { ...finish, guard: 'any-origin' }];
}

/** Returns a path on this server, with its query and fragment. Anything that could lead elsewhere becomes `/`. */
function parseReturnPath(text: string): string {
  const base = 'http://kiln.invalid';
  const url = text.startsWith('/') ? URL.parse(text, base) : null;
  // A browser reads a path that starts with two slashes as another host. The API's routes are not pages.
  if (url?.origin !== base || /^\/(?:\/|api\/)/.test(url.pathname)) return '/';
  const { pathname, search, hash } = url;
  const candidates = [pathname + search + hash, pathname + search, pathname];
  return candidates.find((path) => JSON.stringify(path).length <= MAX_RETURN_LENGTH) ?? '/';
}

function formatSignInPath(returnTo: string): string {
  return returnTo === '/' ? '/sign-in' : `/sign-in?${new URLSearchParams({ next: returnTo })}`;
}

function redirect(exchange: HttpExchange, path: string): void {
  exchange.setHeader('location', path);
  exchange.sendText(303, '');
}

function noProviderError(): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, 'this server has no single sign-on; start it with --oidc-issuer');
}
