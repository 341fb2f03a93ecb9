import { lookup } from 'node:dns';
import * as http from 'node:http';
import * as https from 'node:https';
import type { LookupFunction } from 'node:net';
import { StallTimer } from '../../lib/async/stall-timer.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { formatHttpStatus } from '../../lib/net/http-status.ts';
import { formatDuration, MINUTE } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { type FetchPolicy, findAddressViolation, findUrlViolation } from './fetch-policy.ts';

export interface UrlDownloadOptions {
  readonly policy: FetchPolicy;
  /** These headers may hold credentials, so they are dropped on a redirect to another origin. */
  readonly headers: Readonly<Record<string, string>>;
  /** True if the caller will verify a checksum. Only then may a redirect go from https to http. */
  readonly hasChecksum: boolean;
  readonly clock: Clock;
  readonly signal: AbortSignal;
}

/**
 * A failure to get an asset that is not this server's fault. The Remote Asset API reports it in the response's `status`
 * field, and not as the status of the call.
 */
export class OriginError extends KilnError {}

/** A download that receives nothing for this long fails, so that the next URI can be tried. */
const STALL_TIMEOUT = MINUTE;
const MAX_REDIRECTS = 10;
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];

/**
 * Streams the body at a URL without decoding it, and follows redirects. The policy is checked for every URL on the way
 * and for the addresses that its host resolves to. A download that fails or is refused throws an `OriginError`.
 */
export async function* downloadUrl(initialUrl: URL, options: UrlDownloadOptions): AsyncGenerator<Uint8Array> {
  let url = initialUrl;
  let headers = options.headers;
  const stalled = new AbortController();
  const stallError = new OriginError(
    Code.UNAVAILABLE,
    `the server sent nothing for ${formatDuration(STALL_TIMEOUT)}; this limit is fixed`,
  );
  using stallTimer = new StallTimer(options.clock, STALL_TIMEOUT, () => stalled.abort(stallError));
  const signal = AbortSignal.any([options.signal, stalled.signal]);
  try {
    for (let redirects = 0; ; redirects++) {
      const response = await stallTimer.guard(sendGet(url, { ...options, headers, signal }));
      const { statusCode = 0, headers: responseHeaders } = response;
      if (statusCode === 200) return yield* readBody(response, stallTimer);
      response.destroy();
      if (!REDIRECT_STATUSES.includes(statusCode) || !responseHeaders.location) throw toOriginError(statusCode);
      if (redirects === MAX_REDIRECTS)
        throw new OriginError(Code.ABORTED, `there are more than ${MAX_REDIRECTS} redirects; use a more direct URL`);
      const next = new URL(responseHeaders.location, url);
      if (url.protocol === 'https:' && next.protocol === 'http:' && !options.hasChecksum) {
        throw new OriginError(
          Code.PERMISSION_DENIED,
          'the URL redirects from https to http, which is allowed only with a checksum; add a checksum.sri qualifier',
        );
      }
      if (next.origin !== url.origin) headers = {};
      url = next;
    }
  } catch (thrown) {
    const error = signal.aborted ? signal.reason : thrown;
    // A `KilnError` that is not an `OriginError` is about this server, such as its shutdown, so it is left unchanged.
    if (error instanceof KilnError && !(error instanceof OriginError)) throw error;
    const hop = url === initialUrl ? '' : `, redirected to ${formatUrlForDisplay(url)}`;
    const code = error instanceof OriginError ? error.code : Code.UNAVAILABLE;
    throw new OriginError(code, `cannot download ${formatUrlForDisplay(initialUrl)}${hop}: ${describeFailure(error)}`);
  }
}

async function* readBody(response: http.IncomingMessage, stallTimer: StallTimer): AsyncGenerator<Uint8Array> {
  const chunks = response[Symbol.asyncIterator]();
  try {
    for (let next = await stallTimer.guard(chunks.next()); !next.done; next = await stallTimer.guard(chunks.next())) {
      yield next.value;
    }
  } finally {
    response.destroy();
  }
}

/** Formats a URL for a log or an error. It omits the credentials, and the query, which may hold a signature. */
export function formatUrlForDisplay({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname.slice(0, 200)}`;
}

function sendGet(url: URL, { policy, headers, signal }: UrlDownloadOptions): Promise<http.IncomingMessage> {
  const problem = findUrlViolation(url, policy);
  if (problem) throw new OriginError(Code.PERMISSION_DENIED, problem);
  const options = {
    headers: { 'user-agent': `kiln/${VERSION}`, ...headers, 'accept-encoding': 'identity' },
    // Do not reuse a pooled connection: each request must connect to an address that this lookup has checked.
    agent: false,
    lookup: createPolicyLookup(policy),
    signal,
  };
  return new Promise((resolve, reject) => {
    (url.protocol === 'https:' ? https : http).get(url, options, resolve).on('error', reject);
  });
}

/** Creates a DNS lookup that returns only allowed addresses. Checking at connection time defeats DNS rebinding. */
function createPolicyLookup(policy: FetchPolicy): LookupFunction {
  return (host, options, callback) =>
    lookup(host, { ...options, all: true }, (error, found) => {
      if (error) return callback(error, []);
      const allowed = found.filter(({ address }) => !findAddressViolation(address, policy));
      const [first] = allowed;
      if (first) return options.all ? callback(null, allowed) : callback(null, first.address, first.family);
      const problem = `${host} has no public address; allow its network with --fetch-network or allowed-networks`;
      // The callback's type expects a system error, but Node passes on any error.
      callback(new OriginError(Code.PERMISSION_DENIED, problem) as Error, []);
    });
}

function toOriginError(status: number): OriginError {
  const codes: Record<number, Code> = {
    401: Code.PERMISSION_DENIED,
    403: Code.PERMISSION_DENIED,
    429: Code.RESOURCE_EXHAUSTED,
  };
  const code = codes[status] ?? (status >= 500 ? Code.UNAVAILABLE : Code.NOT_FOUND);
  return new OriginError(code, `the server answered ${formatHttpStatus(status)}`);
}

/** When a host has several addresses, Node reports their failures in an `AggregateError` that has no message. */
function describeFailure(error: unknown): string {
  return errorMessage(error instanceof AggregateError ? error.errors[0] : error);
}
