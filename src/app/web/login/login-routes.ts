import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { unauthenticated } from '../../../transport/auth/identity.ts';
import type { Sessions } from '../../../transport/auth/sessions/sessions.ts';
import { defineApiRoute, getStringParam, READ_ACCESS } from '../../../transport/http/api.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WebDeps } from '../deps.ts';
import { defineSignInRoute } from '../sign-in/open-route.ts';
import { formatLoginCode, LOGIN_REQUEST_LIFETIME, type LoginRequests } from './login-requests.ts';
import type { AccessTokenView, LoginRequestView, PolledLoginView, StartedLoginView } from './views.ts';

/** Creates the routes of `kiln login`, of the page that approves one, and of the credential helper. */
export function createLoginRoutes(deps: WebDeps): HttpRoute[] {
  const { auditLog, cookies } = deps;
  const { clock } = deps.builds.deps;
  const requireLogins = (): { sessions: Sessions; requests: LoginRequests } => {
    if (deps.sessions && deps.loginRequests) return { sessions: deps.sessions, requests: deps.loginRequests };
    throw new KilnError(Code.FAILED_PRECONDITION, 'this server takes no credentials, so there is no need to log in');
  };

  const decide = async (exchange: HttpExchange, action: 'login.approve' | 'login.deny'): Promise<object> => {
    const { sessions, requests } = requireLogins();
    const request = requests.decode(getStringParam(exchange, 'request'));
    // An access token must not be able to approve a login, or a stolen one could be turned into a session.
    const browserSecret = cookies.findSessionSecret(exchange.header('cookie'));
    if (!browserSecret) throw unauthenticated('only a browser that is signed in can answer a login');
    // The request's own identity could come from a header, so the entry names the holder of the cookie.
    const { identity } = await sessions.verify(browserSecret);
    const event = { action, target: request.machine, detail: `requested from ${request.address}` };
    await auditLog.perform(exchange.context.describeActor('http', identity), event, async () =>
      requests.decide(request, action === 'login.approve' ? await sessions.approveLogin(browserSecret) : undefined),
    );
    return {};
  };

  return [
    defineSignInRoute('POST /login/start', async (exchange, body): Promise<StartedLoginView> => {
      const { requests } = requireLogins();
      const fields = parseFields(body, ['challenge', 'machine']);
      const request = requests.encode({ ...fields, address: getAddress(exchange) });
      return { path: `/login?request=${request}`, code: formatLoginCode(request), lifetimeMs: LOGIN_REQUEST_LIFETIME };
    }),

    defineApiRoute('GET /login/request', READ_ACCESS, async (exchange): Promise<LoginRequestView> => {
      const { requests } = requireLogins();
      const text = getStringParam(exchange, 'request');
      const request = requests.decode(text);
      const { machine, address } = request;
      const isSameAddress = address === getAddress(exchange);
      return { code: formatLoginCode(text), machine, address, isSameAddress, state: await requests.getState(request) };
    }),

    defineApiRoute('POST /login/approve', READ_ACCESS, (exchange) => decide(exchange, 'login.approve')),

    defineApiRoute('POST /login/deny', READ_ACCESS, (exchange) => decide(exchange, 'login.deny')),

    defineSignInRoute('POST /login/poll', async (exchange, body): Promise<PolledLoginView> => {
      const { sessions, requests } = requireLogins();
      const row = await requests.findDecisionFor(parseFields(body, ['verifier']).verifier);
      if (!row) return { state: 'pending' };
      if (row.decision === 'denied') return { state: 'denied' };
      if (!row.ticket) throw unauthenticated('this approval has been used already; run `kiln login` again');
      const origin = { client: row.machine, address: getAddress(exchange) };
      const { secret, session } = await sessions.redeemLogin(row.ticket, origin);
      // A ticket works only once anyway, so a failure here must not cost the command its session.
      await requests.forgetTicket(row).catch(() => {});
      const { caller, role, scope, expires_at: expiresAt } = session;
      return { state: 'approved', secret, caller, role, scope: scope ?? '', expiresAt };
    }),

    defineSignInRoute('POST /login/token', async (_, body): Promise<AccessTokenView> => {
      const { secret } = parseFields(body, ['secret']);
      if (!deps.sessions) throw unauthenticated('this server no longer takes credentials');
      const { token, expiresAt } = await deps.sessions.issueAccessToken(secret, deps.accessTokenLifetimeMs);
      return { token, lifetimeMs: expiresAt - clock.now() };
    }),

    defineSignInRoute('POST /login/logout', async (exchange, body) => {
      const { secret } = parseFields(body, ['secret']);
      const session = await deps.sessions?.signOut(secret);
      if (!session) return {};
      const who = exchange.context.describeActor('http', { name: session.caller, role: session.role });
      await auditLog.record(who, { action: 'login.logout', target: session.client, detail: `session ${session.id}` });
      return {};
    }),
  ];
}

function getAddress({ context }: HttpExchange): string {
  return context.describeActor('http').address;
}

/** Secrets come in a body of JSON, because proxies log the address of a request. */
function parseFields<Name extends string>(body: Buffer, names: Name[]): Record<Name, string> {
  try {
    const fields = JSON.parse(body.toString());
    if (names.every((name) => typeof fields[name] === 'string')) return fields;
  } catch {
    // The error below says what is expected.
  }
  throw invalidArgument('body', `expected a JSON object with the text of ${names.join(' and ')}`);
}
