import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import type { Metrics } from '../../../lib/telemetry/metrics.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { Rule } from '../../../transport/admission/visit.ts';
import type { Exchange, Route } from '../../../transport/http/route.ts';
import type { ActionKey } from '../../storage/action-cache.ts';
import { tallied, tallyOf } from '../lookups.ts';
import { blobIn, entryFor, namedKey } from '../named-entries.ts';
import { type HttpCache, sendBlob, spoolBody, writtenBy } from './bodies.ts';

const MAX_KEY_LENGTH = 1024;

/** `/kv/KEY`: any bytes under any key. Nothing can check them, so writing one is as trusted as writing a result. */
export function kvRoutes(cache: HttpCache, instance: string, metrics: Metrics): Route[] {
  const { blobs, actionCache } = cache;
  const tally = tallyOf(metrics, 'kv');

  const get = async (exchange: Exchange, key: ActionKey): Promise<void> => {
    const digest = tallied(tally, blobIn(await actionCache.get(key, exchange.signal), SHA256));
    if (!digest) throw new KilnError(Code.NOT_FOUND, `there is no value for ${quote(exchange.rest)}`);
    await sendBlob(exchange, blobs, digest);
  };

  const put = async (exchange: Exchange, key: ActionKey): Promise<void> => {
    if (exchange.header('content-range')) throw invalidArgument('content-range', 'a value is written whole');
    await using value = await spoolBody(exchange, cache, SHA256);
    await blobs.write(value.stream(), exchange.signal);
    await actionCache.put(key, writtenBy(exchange, cache, entryFor(value.digest)), exchange.signal);
    await exchange.sendDone();
  };

  const remove = async (exchange: Exchange, key: ActionKey): Promise<void> => {
    await actionCache.put(key, EncodedResult.encode(entryFor(undefined)), exchange.signal);
    await exchange.sendDone();
  };

  const keyOf = ({ rest, query }: Exchange): ActionKey => {
    if (query.size > 0) throw invalidArgument('path', 'a key has no query; write ? as %3F');
    if (rest === '' || rest.length > MAX_KEY_LENGTH) {
      throw invalidArgument('path', `a key of 1 to ${MAX_KEY_LENGTH} characters must follow /kv/`);
    }
    return namedKey(instance, SHA256, 'kv', rest);
  };

  const route = (method: Route['method'], handle: typeof get, rule: Rule): Route => ({
    method,
    path: '/kv/*',
    ruleOf: () => rule,
    instanceOf: () => instance,
    handle: (exchange) => handle(exchange, keyOf(exchange)),
  });
  const reading = { needs: 'read', request: 'GetActionResult' } as const;
  const writing = { needs: 'write', request: 'UpdateActionResult' } as const;
  return [
    route('GET', get, reading),
    route('HEAD', get, reading),
    route('PUT', put, writing),
    route('DELETE', remove, writing),
  ];
}
