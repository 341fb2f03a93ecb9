import { lookup } from 'node:dns';
import * as http from 'node:http';
import * as https from 'node:https';
import type { LookupFunction } from 'node:net';
import { StallTimer } from '../../lib/async/stall-timer.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import { formatHttpStatus } from '../../lib/net/http-status.ts';
import { formatDuration, MINUTE } from '../../lib/units.ts';
import { VERSION } from '../../lib/version.ts';
import { addressProblem, type FetchPolicy, urlProblem } from './fetch-policy.ts';

export interface DownloadOptions {
  readonly policy: FetchPolicy;
  /** They may be credentials, so a redirect to another origin goes without them. */
  readonly headers: Readonly<Record<string, string>>;
  /** Whether a checksum will tell if the bytes were changed on the way. */
  readonly isChecked: boolean;
  readonly clock: Clock;
  readonly signal: AbortSignal;
}

/** A failure that is not this server's own. The protocol has it reported in the response, not as the call's status. */
export class OriginError extends KilnError {}

/** An origin that sends nothing for this long makes way for the next URI. */
const MAX_SILENCE = MINUTE;
const MAX_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];

/** The body at a URL, as it is served. The policy is applied to each hop, and to the addresses that its name has. */
export async function* download(first: URL, options: DownloadOptions): AsyncGenerator<Uint8Array> {
  let [url, headers] = [first, options.headers];
  const silence = new AbortController();
  const silent = new OriginError(Code.UNAVAILABLE, `it sent nothing for ${formatDuration(MAX_SILENCE)}`);
  using stalls = new StallTimer(options.clock, MAX_SILENCE, () => silence.abort(silent));
  const signal = AbortSignal.any([options.signal, silence.signal]);
  try {
    for (let redirects = 0; ; redirects++) {
      const response = await stalls.guard(get(url, { ...options, headers, signal }));
      const { statusCode = 0, headers: answered } = response;
      if (statusCode === 200) return yield* guarded(response, stalls);
      response.destroy();
      if (!REDIRECTS.includes(statusCode) || !answered.location) throw statusError(statusCode);
      if (redirects === MAX_REDIRECTS)
        throw new OriginError(Code.ABORTED, `it redirects more than ${MAX_REDIRECTS} times`);
      const next = new URL(answered.location, url);
      if (url.protocol === 'https:' && next.protocol === 'http:' && !options.isChecked) {
        throw new OriginError(Code.PERMISSION_DENIED, 'it redirects from https to http, and there is no checksum');
      }
      if (next.origin !== url.origin) headers = {};
      url = next;
    }
  } catch (thrown) {
    const error = signal.aborted ? signal.reason : thrown;
    if (error instanceof KilnError && !(error instanceof OriginError)) throw error;
    const hop = url === first ? '' : `, redirected to ${shown(url)}`;
    const code = error instanceof OriginError ? error.code : Code.UNAVAILABLE;
    throw new OriginError(code, `cannot download ${shown(first)}${hop}: ${reasonOf(error)}`);
  }
}

async function* guarded(response: http.IncomingMessage, stalls: StallTimer): AsyncGenerator<Uint8Array> {
  const chunks = response[Symbol.asyncIterator]();
  try {
    for (let next = await stalls.guard(chunks.next()); !next.done; next = await stalls.guard(chunks.next())) {
      yield next.value;
    }
  } finally {
    response.destroy();
  }
}

/** Without its password and its query, which may be a signature. */
export function shown({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname.slice(0, 200)}`;
}

function get(url: URL, { policy, headers, signal }: DownloadOptions): Promise<http.IncomingMessage> {
  const problem = urlProblem(url, policy);
  if (problem) throw new OriginError(Code.PERMISSION_DENIED, problem);
  const options = {
    headers: { 'user-agent': `kiln/${VERSION}`, ...headers, 'accept-encoding': 'identity' },
    // A connection of its own, made to the very addresses that were checked.
    agent: false,
    lookup: allowedAddresses(policy),
    signal,
  };
  return new Promise((resolve, reject) => {
    (url.protocol === 'https:' ? https : http).get(url, options, resolve).on('error', reject);
  });
}

function allowedAddresses(policy: FetchPolicy): LookupFunction {
  return (host, options, callback) =>
    lookup(host, { ...options, all: true }, (error, found) => {
      if (error) return callback(error, []);
      const allowed = found.filter(({ address }) => !addressProblem(address, policy));
      const [first] = allowed;
      if (first) return options.all ? callback(null, allowed) : callback(null, first.address, first.family);
      const problem = `${host} has no address that is public, or in the allowed-networks`;
      // Node's type wants a system error here, and passes on any.
      callback(new OriginError(Code.PERMISSION_DENIED, problem) as Error, []);
    });
}

function statusError(status: number): OriginError {
  const codes: Record<number, Code> = {
    401: Code.PERMISSION_DENIED,
    403: Code.PERMISSION_DENIED,
    429: Code.RESOURCE_EXHAUSTED,
  };
  const code = codes[status] ?? (status >= 500 ? Code.UNAVAILABLE : Code.NOT_FOUND);
  return new OriginError(code, `it answered ${formatHttpStatus(status)}`);
}

/** When a host has several addresses, Node gathers their failures in an error with no message. */
function reasonOf(error: unknown): string {
  return messageOf(error instanceof AggregateError ? error.errors[0] : error);
}
