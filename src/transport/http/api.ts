import { invalidArgument, quote } from '../../lib/errors.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { Rule } from '../admission/visit.ts';
import type { Exchange, Route } from './route.ts';

export const READING: Rule = { needs: 'read' };

/** A route under /api/. What `answer` resolves to is sent as JSON; with nothing, it has answered for itself. */
export function api(
  endpoint: `${Route['method']} /${string}`,
  rule: Rule,
  answer: (exchange: Exchange) => Promise<unknown>,
): Route {
  const [method, path] = endpoint.split(' ') as [Route['method'], string];
  return {
    method,
    path: `/api${path}`,
    ruleOf: () => rule,
    async handle(exchange) {
      exchange.setHeader('cache-control', 'no-store');
      const value = await answer(exchange);
      if (value !== undefined) exchange.sendText(200, JSON.stringify(value), 'application/json');
    },
  };
}

/** A route that reads in the instance which its query names. `request` is what it counts as to an ACL. */
export function instanceApi(
  path: `/${string}`,
  request: string,
  answer: (exchange: Exchange, instance: string) => Promise<unknown>,
): Route {
  return api(`GET ${path}`, { needs: 'read', request }, (exchange) => {
    const instance = parseInstanceName(textIn(exchange, 'instance'), 'instance');
    exchange.visit.admitTo(() => instance);
    return answer(exchange, instance);
  });
}

const MAX_PARAMETER = 1024;

export function textIn({ query }: Exchange, name: string): string {
  const text = query.get(name) ?? '';
  if (text.length > MAX_PARAMETER || text.includes('\0'))
    throw invalidArgument(name, `expected at most ${MAX_PARAMETER} characters of text`);
  return text;
}

export function numberIn(exchange: Exchange, name: string): number | undefined {
  const text = textIn(exchange, name);
  if (!/^\d{0,15}$/.test(text)) throw invalidArgument(name, `${quote(text)} is not a whole number`);
  return text === '' ? undefined : Number(text);
}

/** The part of `size` bytes that the query's `offset` and `limit` ask for. */
export function rangeIn(exchange: Exchange, size: number): { start: number; end: number } {
  const start = Math.min(size, numberIn(exchange, 'offset') ?? 0);
  return { start, end: Math.min(size, start + (numberIn(exchange, 'limit') ?? size)) };
}
