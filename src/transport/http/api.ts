import { invalidArgument, quote } from '../../lib/errors.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { AccessRule } from '../admission/request-context.ts';
import type { HttpExchange, HttpRoute } from './route.ts';

export const READ_ACCESS: AccessRule = { permission: 'read' };

/** A route under /api/. What `answer` resolves to is sent as JSON; with nothing, it has answered for itself. */
export function defineApiRoute(
  endpoint: `${HttpRoute['method']} /${string}`,
  rule: AccessRule,
  handler: (exchange: HttpExchange) => Promise<unknown>,
): HttpRoute {
  const [method, path] = endpoint.split(' ') as [HttpRoute['method'], string];
  return {
    method,
    path: `/api${path}`,
    getRule: () => rule,
    async handle(exchange) {
      exchange.setHeader('cache-control', 'no-store');
      const value = await handler(exchange);
      if (value !== undefined) exchange.sendText(200, JSON.stringify(value), 'application/json');
    },
  };
}

/** A route that reads in the instance which its query names. `request` is what it counts as to an ACL. */
export function defineInstanceApiRoute(
  path: `/${string}`,
  request: string,
  handler: (exchange: HttpExchange, instance: string) => Promise<unknown>,
): HttpRoute {
  return defineApiRoute(`GET ${path}`, { permission: 'read', request }, (exchange) => {
    const instance = parseInstanceName(getStringParam(exchange, 'instance'), 'instance');
    exchange.context.authorizeInstance(() => instance);
    return handler(exchange, instance);
  });
}

const MAX_PARAM_LENGTH = 1024;

export function getStringParam({ query }: HttpExchange, name: string): string {
  const text = query.get(name) ?? '';
  if (text.length > MAX_PARAM_LENGTH || text.includes('\0'))
    throw invalidArgument(name, `expected at most ${MAX_PARAM_LENGTH} characters of text`);
  return text;
}

export function getIntegerParam(exchange: HttpExchange, name: string): number | undefined {
  const text = getStringParam(exchange, name);
  if (!/^\d{0,15}$/.test(text)) throw invalidArgument(name, `${quote(text)} is not a whole number`);
  return text === '' ? undefined : Number(text);
}

/** The part of `size` bytes that the query's `offset` and `limit` ask for. */
export function getRangeParams(exchange: HttpExchange, size: number): { start: number; end: number } {
  const start = Math.min(size, getIntegerParam(exchange, 'offset') ?? 0);
  return { start, end: Math.min(size, start + (getIntegerParam(exchange, 'limit') ?? size)) };
}
