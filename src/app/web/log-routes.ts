import type { PagedLog } from '../../builds/logs/log-pager.ts';
import type { LogPlace, LogQuery } from '../../builds/logs/views.ts';
import { parseLogName } from '../../execution/logstream/log-name.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import {
  defineApiRoute,
  defineInstanceApiRoute,
  getIntegerParam,
  getRangeParams,
  getStringParam,
} from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { defineBuildRoute } from './build-route.ts';
import type { WebDeps } from './deps.ts';

const MAX_CONTEXT = 100;
/** The memory to reserve for a page. */
const PAGE_BYTES = MiB;

/** Creates the API routes that page through a log and search it: a build's console, a blob, or a live log stream. */
export function createLogRoutes({ builds, getInstance }: WebDeps): HttpRoute[] {
  const readPage = (
    exchange: HttpExchange,
    log: PagedLog,
    readLiveLog?: (offset: number) => Promise<Uint8Array>,
  ): Promise<Uint8Array> => {
    const query = parseLogQuery(exchange);
    exchange.context.reserve(PAGE_BYTES);
    return builds.analysis.run('readLogPage', { log, query }, { signal: exchange.signal, readLiveLog });
  };

  return [
    defineBuildRoute(builds, '/log/lines', ({ id, created_at, console_bytes: size }, exchange) => {
      const isPart = exchange.query.has('offset') || exchange.query.has('limit');
      const part = isPart ? getRangeParams(exchange, size) : undefined;
      return readPage(exchange, { kind: 'console', build: id, createdAt: created_at, size, part });
    }),

    defineInstanceApiRoute('/blob/lines', 'Read', (exchange, instance) => {
      const digest = formatDigest(parseDigestText(getStringParam(exchange, 'digest'), 'digest'));
      return readPage(exchange, { kind: 'blob', instance, digest });
    }),

    defineApiRoute('GET /stream/lines', { permission: 'read', request: 'Read' }, (exchange) => {
      const text = getStringParam(exchange, 'name');
      const name = parseLogName(text);
      exchange.context.authorizeInstance(() => name.instance);
      const { logs } = getInstance(name.instance);
      if (!logs) throw new KilnError(Code.NOT_FOUND, `the instance ${quote(name.instance)} has no log streams`);
      return readPage(exchange, { kind: 'stream', name: text }, (offset) => logs.readAvailable(name, offset));
    }),
  ];
}

function parseLogQuery(exchange: HttpExchange): LogQuery {
  const context = getIntegerParam(exchange, 'context');
  if ((context ?? 0) > MAX_CONTEXT) throw invalidArgument('context', `expected at most ${MAX_CONTEXT} lines`);
  return {
    position: parsePosition(exchange),
    search: getStringParam(exchange, 'search'),
    match: getIntegerParam(exchange, 'match') ?? 0,
    context,
  };
}

function parsePosition(exchange: HttpExchange): LogPlace {
  const at = getStringParam(exchange, 'at');
  if (at === 'match' || at === 'error' || at === 'end') return { at };
  if (at !== '') throw invalidArgument('at', `${quote(at)} is not one of match, error and end`);
  const line = getIntegerParam(exchange, 'line');
  return line === undefined ? { row: getIntegerParam(exchange, 'row') ?? 0 } : { line };
}
