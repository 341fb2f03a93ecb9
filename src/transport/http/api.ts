import { invalidArgument, quote } from '../../lib/errors.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { AccessRule } from '../admission/request-context.ts';
import type { HttpExchange } from './exchange.ts';
import type { HttpRoute } from './route.ts';

export const READ_ACCESS: AccessRule = { permission: 'read' };
export const ADMIN_ACCESS: AccessRule = { permission: 'admin' };

/**
 * Defines a route under /api. The handler's result is sent as JSON, unless it is bytes, which are taken to be JSON
 * already. A handler that resolves to undefined must have sent its own response.
 */
export function defineApiRoute(
  endpoint: `${HttpRoute['method']} /${string}`,
  rule: AccessRule,
  handler: (exchange: HttpExchange) => Promise<unknown>,
): HttpRoute {
  const [method, path] = endpoint.split(' ') as [HttpRoute['method'], string];
  return { method, path: `/api${path}`, getRule: () => rule, produceJson: handler, handle: createApiHandler(handler) };
}

export function createApiHandler(produceJson: (exchange: HttpExchange) => Promise<unknown>): HttpRoute['handle'] {
  return async (exchange) => {
    exchange.setHeader('cache-control', 'no-store');
    const value = await produceJson(exchange);
    if (value === undefined) return;
    exchange.sendText(200, value instanceof Uint8Array ? value : JSON.stringify(value), 'application/json');
  };
}

/**
 * Defines a GET route under /api that needs read access to the instance in its `instance` query parameter. `request` is
 * the method name that the ACL checks.
 */
export function defineInstanceApiRoute(
  path: `/${string}`,
  request: string,
  handler: (exchange: HttpExchange, instance: string) => Promise<unknown>,
): HttpRoute {
  return defineApiRoute(`GET ${path}`, { permission: 'read', request }, (exchange) => {
    const instance = parseInstanceName(getStringParam(exchange, 'instance'), 'instance');
    // This throws unless the caller may use the instance.
    exchange.context.authorizeInstance(() => instance);
    return handler(exchange, instance);
  });
}

const MAX_PARAM_LENGTH = 1024;

/** Returns a query parameter, or an empty string if it is absent. */
export function getStringParam({ query }: HttpExchange, name: string): string {
  const text = query.get(name) ?? '';
  if (text.length > MAX_PARAM_LENGTH || text.includes('\0')) {
    throw invalidArgument(name, `expected at most ${MAX_PARAM_LENGTH} characters of text; this limit is fixed`);
  }
  return text;
}

export function getStringParams<Name extends string>(
  exchange: HttpExchange,
  names: readonly Name[],
): Record<Name, string> {
  return Object.fromEntries(names.map((name) => [name, getStringParam(exchange, name)])) as Record<Name, string>;
}

/** Returns a query parameter that must be a non-negative integer, or undefined if it is absent. */
export function getIntegerParam(exchange: HttpExchange, name: string): number | undefined {
  const text = getStringParam(exchange, name);
  if (!/^\d{0,15}$/.test(text)) throw invalidArgument(name, `${quote(text)} is not a whole number`);
  return text === '' ? undefined : Number(text);
}

/** Returns the byte range that the query parameters `offset` and `limit` select, clamped to `size`. */
export function getRangeParams(exchange: HttpExchange, size: number): { start: number; end: number } {
  const start = Math.min(size, getIntegerParam(exchange, 'offset') ?? 0);
  return { start, end: Math.min(size, start + (getIntegerParam(exchange, 'limit') ?? size)) };
}
