import { Code, hasCode, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { VERSION } from '../../../lib/version.ts';
import { findCredential } from '../../../transport/auth/identity.ts';
import { UncheckedUserError } from '../../../transport/auth/sessions/sign-in-checker.ts';
import type { Session } from '../../../transport/auth/sessions/tables.ts';
import { defineApiRoute, READ_ACCESS } from '../../../transport/http/api.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WebDeps } from '../deps.ts';
import type { SessionView } from '../views.ts';
import { defineSignInRoute, describeBrowser } from './open-route.ts';
import type { SignInNotice, SignInView } from './views.ts';

const UPGRADE_NOTICE = 'Kiln was upgraded, and now keeps sessions on the server, so it needs one new sign-in';

/** Creates the routes that describe a browser's session, sign in with a key or a token, and sign out. */
export function createSessionRoutes(deps: WebDeps): HttpRoute[] {
  const { sessions, cookies, auditLog } = deps;
  const findSecret = (exchange: HttpExchange): string => cookies.findSessionSecret(exchange.header('cookie')) ?? '';
  const toSessionView = ({ context: { identity } }: HttpExchange, session: Session | undefined): SessionView => ({
    caller: identity.name,
    role: identity.role,
    scope: identity.scope,
    takesCredentials: sessions !== undefined,
    isSignedIn: session !== undefined,
    method: session?.method,
    expiresAt: session?.expires_at,
    version: VERSION,
    bazelrc: deps.bazelrc(),
  });

  /** Returns why the browser's cookie is of no use, or undefined if it works or there is none. */
  const findCookieProblem = async (exchange: HttpExchange): Promise<SignInNotice | undefined> => {
    if (!sessions) return undefined;
    const secret = findSecret(exchange);
    if (!secret) return cookies.hasLegacyCookie(exchange) ? { kind: 'ended', text: UPGRADE_NOTICE } : undefined;
    try {
      await sessions.verify(secret);
      return undefined;
    } catch (error) {
      if (error instanceof UncheckedUserError) return { kind: 'unchecked', text: error.message };
      if (hasCode(error, Code.UNAUTHENTICATED)) return { kind: 'ended', text: error.message };
      throw error;
    }
  };

  return [
    defineApiRoute('GET /session', READ_ACCESS, async (exchange) =>
      toSessionView(exchange, await sessions?.find(findSecret(exchange))),
    ),

    defineApiRoute('POST /session', READ_ACCESS, async (exchange) => {
      // This searches the headers and not the cookie. `isLocal` is there only to satisfy the type.
      const credential = findCredential({ header: (name) => exchange.header(name), isLocal: () => false })?.text;
      if (!credential || !sessions) {
        throw invalidArgument(
          'authorization',
          'signing in needs an API key or a token, and a server that accepts them',
        );
      }
      const { secret, session } = await sessions.signInWithCredential(credential, describeBrowser(exchange));
      // The browser is about to lose its earlier cookie, and could then never sign that session out.
      await sessions.signOut(findSecret(exchange));
      await auditLog.record(exchange.context.describeActor('http'), { action: 'session.sign-in' });
      cookies.setSession(exchange, secret);
      return toSessionView(exchange, session);
    }),

    // This route needs no credential, so that signing out works even while the session cannot be used.
    defineSignInRoute('DELETE /session', async (exchange) => {
      // After a failure the browser keeps its cookie, so that it can try again.
      const ended = await sessions?.signOut(findSecret(exchange)).catch((error) => {
        throw KilnError.from(error).withContext('the server could not end the session');
      });
      if (ended) {
        const actor = exchange.context.describeActor('http', { name: ended.caller, role: ended.role });
        await auditLog.record(actor, { action: 'session.sign-out' });
      }
      cookies.clearSession(exchange);
      cookies.setNotice(exchange, { kind: 'signed-out', text: 'you have signed out' });
      return {};
    }),

    defineSignInRoute('GET /sign-in', async (exchange): Promise<SignInView> => {
      const problem = await findCookieProblem(exchange);
      if (problem?.kind === 'ended') {
        // A request with a dead cookie is refused even where an anonymous one is allowed, so the cookie must go.
        cookies.clearSession(exchange);
        cookies.setNotice(exchange, problem);
      }
      return {
        provider: deps.provider?.displayName,
        takesKeys: deps.takesKeys ?? false,
        notice: problem ?? cookies.findNotice(exchange),
      };
    }),
  ];
}
