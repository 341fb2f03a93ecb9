import type { SessionOrigin } from '../../../transport/auth/sessions/sessions.ts';
import { defineApiRoute } from '../../../transport/http/api.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';

/**
 * Defines an API route for callers who have no valid credential yet. Unlike a health probe, it is refused to other
 * sites and to callers who lack a required client certificate, and its requests have an allowance.
 */
export function defineSignInRoute(
  endpoint: Parameters<typeof defineApiRoute>[0],
  handler: (exchange: HttpExchange) => Promise<unknown>,
): HttpRoute {
  return { ...defineApiRoute(endpoint, 'probe', handler), trafficClass: 'sign-in', guard: 'same-origin' };
}

export function describeBrowser(exchange: HttpExchange): SessionOrigin {
  return { client: exchange.header('user-agent') ?? '', address: exchange.context.describeActor('http').address };
}
