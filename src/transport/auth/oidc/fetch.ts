import { errorMessage } from '../../../lib/errors.ts';
import { isLoopback, stripIpv6Brackets } from '../../../lib/net/hosts.ts';
import { formatDuration, formatSize, MiB, SECOND } from '../../../lib/units.ts';

const TIMEOUT = 10 * SECOND;
const MAX_RESPONSE_SIZE = MiB;

/** Whether a URL is safe to take keys and tokens from: it uses HTTPS, or stays on this machine. */
export function isSecureUrl({ protocol, hostname }: URL): boolean {
  return protocol === 'https:' || (protocol === 'http:' && isLoopback(stripIpv6Brackets(hostname)));
}

/** Thrown when a request to an identity provider gets no usable response. Its message names the host and the cause. */
export class ProviderFetchError extends Error {}

/** Makes a request to an identity provider, with a deadline and a bound on the response. It follows no redirect. */
export async function fetchFromProvider(address: string, init: RequestInit, stopping: AbortSignal): Promise<Response> {
  const url = new URL(address);
  if (!isSecureUrl(url)) throw new ProviderFetchError(`${url.origin} does not use HTTPS`);
  const request = new AbortController();
  const stop = (): void => request.abort(new Error('the server is stopping'));
  const timer = setTimeout(() => request.abort(new Error(`no answer came in ${formatDuration(TIMEOUT)}`)), TIMEOUT);
  stopping.addEventListener('abort', stop);
  try {
    stopping.throwIfAborted();
    const response = await fetch(url, { ...init, redirect: 'manual', signal: request.signal });
    const chunks: Uint8Array[] = [];
    let size = 0;
    for await (const chunk of response.body ?? []) {
      size += chunk.length;
      if (size > MAX_RESPONSE_SIZE) throw new Error(`its answer is larger than ${formatSize(MAX_RESPONSE_SIZE)}`);
      chunks.push(chunk);
    }
    return new Response(size > 0 ? Buffer.concat(chunks) : null, response);
  } catch (error) {
    // Node's own message is "fetch failed", and the cause says why. With several addresses, that has only a code.
    const cause = (error as Error).cause as NodeJS.ErrnoException | undefined;
    throw new ProviderFetchError(`cannot reach ${url.host}: ${cause?.message || cause?.code || errorMessage(error)}`);
  } finally {
    clearTimeout(timer);
    stopping.removeEventListener('abort', stop);
  }
}
