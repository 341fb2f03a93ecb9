import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import type { Metrics } from '../../../lib/telemetry/metrics.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { AccessRule } from '../../../transport/admission/request-context.ts';
import type { HttpExchange } from '../../../transport/http/exchange.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { ActionKey } from '../../storage/action-cache.ts';
import { countLookup, createLookupCounter } from '../lookups.ts';
import { computeNamedKey, createBlobEntry, getEntryBlob } from '../named-entries.ts';
import { withUploadGuards } from '../upload-guards.ts';
import { type HttpCacheDeps, sendBlob, spoolBody, withHttpOrigin } from './bodies.ts';

const MAX_KEY_LENGTH = 1024;

/**
 * Creates the routes of `/kv/KEY`, which stores any bytes under any key. A value is a blob in the CAS, and an action
 * cache entry maps the key to it. The server cannot verify a value against its key, so writing one needs the same
 * permission as writing an action result.
 */
export function createKvRoutes(cache: HttpCacheDeps, instance: string, metrics: Metrics): HttpRoute[] {
  const { blobs, actionCache } = cache;
  const counter = createLookupCounter(metrics, 'kv');

  const get = async (exchange: HttpExchange, key: ActionKey): Promise<void> => {
    const digest = countLookup(counter, getEntryBlob(await actionCache.get(key, exchange.signal), SHA256));
    if (!digest) throw new KilnError(Code.NOT_FOUND, `there is no value for ${quote(exchange.pathParam)}`);
    await sendBlob(exchange, blobs, digest);
  };

  const put = async (exchange: HttpExchange, key: ActionKey): Promise<void> => {
    if (exchange.header('content-range')) {
      throw invalidArgument('content-range', 'partial writes are not supported; send the whole value');
    }
    // The digest is unknown until the whole body has arrived, so the body is buffered in memory or in a file.
    await using value = await spoolBody(exchange, cache, SHA256);
    await withUploadGuards(exchange.context, blobs, cache.allowances).write(value.stream(), exchange.signal);
    // The entry's origin records who wrote it and when, so that `kiln purge` can hide a caller's values.
    await actionCache.put(key, withHttpOrigin(exchange, cache, createBlobEntry(value.digest)), exchange.signal);
    await exchange.sendEmptyOk();
  };

  const remove = async (exchange: HttpExchange, key: ActionKey): Promise<void> => {
    // An action cache cannot delete, so overwrite the entry with one that has no blob. In a cache scope, that
    // entry also hides the shared value from the scope.
    await actionCache.put(key, EncodedResult.encode(createBlobEntry(undefined)), exchange.signal);
    await exchange.sendEmptyOk();
  };

  const parseKey = ({ pathParam, query, context }: HttpExchange): ActionKey => {
    if (query.size > 0) throw invalidArgument('path', 'a key cannot have a query string; write ? as %3F');
    if (pathParam === '' || pathParam.length > MAX_KEY_LENGTH) {
      throw invalidArgument('path', `a key of 1 to ${MAX_KEY_LENGTH} characters must follow /kv/`);
    }
    return computeNamedKey({ instance, scope: context.identity.scope }, SHA256, 'kv', pathParam);
  };

  const route = (method: HttpRoute['method'], handle: typeof get, rule: AccessRule): HttpRoute => ({
    method,
    path: '/kv/*',
    getRule: () => rule,
    getInstance: () => instance,
    handle: (exchange) => handle(exchange, parseKey(exchange)),
  });
  // `request` is the name under which an ACL file allows the route.
  const readRule = { permission: 'read', request: 'GetActionResult' } as const;
  const writeRule = { permission: 'write', request: 'UpdateActionResult' } as const;
  return [
    route('GET', get, readRule),
    route('HEAD', get, readRule),
    route('PUT', put, writeRule),
    route('DELETE', remove, writeRule),
  ];
}
