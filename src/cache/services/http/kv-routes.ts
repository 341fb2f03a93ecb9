import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import type { Metrics } from '../../../lib/telemetry/metrics.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { AccessRule } from '../../../transport/admission/request-context.ts';
import type { HttpExchange, HttpRoute } from '../../../transport/http/route.ts';
import type { ActionKey } from '../../storage/action-cache.ts';
import { countLookup, createLookupCounter } from '../lookups.ts';
import { computeNamedKey, createBlobEntry, getEntryBlob } from '../named-entries.ts';
import { type HttpCacheDeps, sendBlob, spoolBody, withHttpOrigin } from './bodies.ts';

const MAX_KEY_LENGTH = 1024;

/** `/kv/KEY`: any bytes under any key. Nothing can check them, so writing one is as trusted as writing a result. */
export function createKvRoutes(cache: HttpCacheDeps, instance: string, metrics: Metrics): HttpRoute[] {
  const { blobs, actionCache } = cache;
  const countLookups = createLookupCounter(metrics, 'kv');

  const get = async (exchange: HttpExchange, key: ActionKey): Promise<void> => {
    const digest = countLookup(countLookups, getEntryBlob(await actionCache.get(key, exchange.signal), SHA256));
    if (!digest) throw new KilnError(Code.NOT_FOUND, `there is no value for ${quote(exchange.pathParam)}`);
    await sendBlob(exchange, blobs, digest);
  };

  const put = async (exchange: HttpExchange, key: ActionKey): Promise<void> => {
    if (exchange.header('content-range')) throw invalidArgument('content-range', 'a value is written whole');
    await using value = await spoolBody(exchange, cache, SHA256);
    await blobs.write(value.stream(), exchange.signal);
    await actionCache.put(key, withHttpOrigin(exchange, cache, createBlobEntry(value.digest)), exchange.signal);
    await exchange.sendEmptyOk();
  };

  const remove = async (exchange: HttpExchange, key: ActionKey): Promise<void> => {
    await actionCache.put(key, EncodedResult.encode(createBlobEntry(undefined)), exchange.signal);
    await exchange.sendEmptyOk();
  };

  const parseKey = ({ pathParam, query }: HttpExchange): ActionKey => {
    if (query.size > 0) throw invalidArgument('path', 'a key has no query; write ? as %3F');
    if (pathParam === '' || pathParam.length > MAX_KEY_LENGTH) {
      throw invalidArgument('path', `a key of 1 to ${MAX_KEY_LENGTH} characters must follow /kv/`);
    }
    return computeNamedKey(instance, SHA256, 'kv', pathParam);
  };

  const route = (method: HttpRoute['method'], handle: typeof get, rule: AccessRule): HttpRoute => ({
    method,
    path: '/kv/*',
    getRule: () => rule,
    getInstance: () => instance,
    handle: (exchange) => handle(exchange, parseKey(exchange)),
  });
  const readRule = { permission: 'read', request: 'GetActionResult' } as const;
  const writeRule = { permission: 'write', request: 'UpdateActionResult' } as const;
  return [
    route('GET', get, readRule),
    route('HEAD', get, readRule),
    route('PUT', put, writeRule),
    route('DELETE', remove, writeRule),
  ];
}
