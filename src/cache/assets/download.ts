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
  /** They may be credentials, so a redirect to another origin goes without them. */
  readonly headers: Readonly<Record<string, string>>;
  /** Whether a checksum will tell if the bytes were changed on the way. */
  readonly hasChecksum: boolean;
  readonly clock: Clock;
  readonly signal: AbortSignal;
}

/** A failure that is not this server's own. The protocol has it reported in the response, not as the call's status. */
export class OriginError extends KilnError {}

/** An origin that sends nothing for this long makes way for the next URI. */
const STALL_TIMEOUT = MINUTE;
const MAX_REDIRECTS = 10;
const REDIRECT_STATUSES = [301, 302, 303, 307, 308];

/** The body at a URL, as it is served. The policy is applied to each hop, and to the addresses that its name has. */
export async function* downloadUrl(initialUrl: URL, options: UrlDownloadOptions): AsyncGenerator<Uint8Array> {
  let [url, headers] = [initialUrl, options.headers];
  const stalled = new AbortController();
  const stallError = new OriginError(Code.UNAVAILABLE, `it sent nothing for ${formatDuration(STALL_TIMEOUT)}`);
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
        throw new OriginError(Code.ABORTED, `it redirects more than ${MAX_REDIRECTS} times`);
      const next = new URL(responseHeaders.location, url);
      if (url.protocol === 'https:' && next.protocol === 'http:' && !options.hasChecksum) {
        throw new OriginError(Code.PERMISSION_DENIED, 'it redirects from https to http, and there is no checksum');
      }
      if (next.origin !== url.origin) headers = {};
      url = next;
    }
  } catch (thrown) {
    const error = signal.aborted ? signal.reason : thrown;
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

/** Without its password and its query, which may be a signature. */
export function formatUrlForDisplay({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname.slice(0, 200)}`;
}

function sendGet(url: URL, { policy, headers, signal }: UrlDownloadOptions): Promise<http.IncomingMessage> {
  const problem = findUrlViolation(url, policy);
  if (problem) throw new OriginError(Code.PERMISSION_DENIED, problem);
  const options = {
    headers: { 'user-agent': `kiln/${VERSION}`, ...headers, 'accept-encoding': 'identity' },
    // A connection of its own, made to the very addresses that were checked.
    agent: false,
    lookup: createPolicyLookup(policy),
    signal,
  };
  return new Promise((resolve, reject) => {
    (url.protocol === 'https:' ? https : http).get(url, options, resolve).on('error', reject);
  });
}

function createPolicyLookup(policy: FetchPolicy): LookupFunction {
  return (host, options, callback) =>
    lookup(host, { ...options, all: true }, (error, found) => {
      if (error) return callback(error, []);
      const allowed = found.filter(({ address }) => !findAddressViolation(address, policy));
      const [first] = allowed;
      if (first) return options.all ? callback(null, allowed) : callback(null, first.address, first.family);
      const problem = `${host} has no address that is public, or in the allowed-networks`;
      // Node's type wants a system error here, and passes on any.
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
  return new OriginError(code, `it answered ${formatHttpStatus(status)}`);
}

/** When a host has several addresses, Node gathers their failures in an error with no message. */
function describeFailure(error: unknown): string {
  return errorMessage(error instanceof AggregateError ? error.errors[0] : error);
}
