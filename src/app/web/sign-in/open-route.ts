import { KiB } from '../../../lib/units.ts';
import type { SessionOrigin } from '../../../transport/auth/sessions/sessions.ts';
import { defineApiRoute } from '../../../transport/http/api.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';

const MAX_BODY_SIZE = 4 * KiB;

/**
 * Defines an API route for callers who have no valid credential yet. Unlike a health probe, it is refused to other
 * sites and to callers who lack a required client certificate, and its requests have an allowance.
 */
export function defineSignInRoute(
  endpoint: Parameters<typeof defineApiRoute>[0],
  handler: (exchange: HttpExchange, body: Buffer) => Promise<unknown>,
): HttpRoute {
  const route = defineApiRoute(endpoint, 'probe', async (exchange) => {
    // The slot is taken only once the body is here. Otherwise anyone could hold all slots by never sending theirs, and
    // no credential helper could renew its token.
    const body = await exchange.readBody(MAX_BODY_SIZE);
    exchange.context.moveTo('sign-in');
    return handler(exchange, body);
  });
  return { ...route, guard: 'same-origin' };
}

export function describeBrowser(exchange: HttpExchange): SessionOrigin {
  return { client: exchange.header('user-agent') ?? '', address: exchange.context.describeActor('http').address };
}
