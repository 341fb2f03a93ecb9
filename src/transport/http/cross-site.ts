import { isIP } from 'node:net';
import { quote } from '../../lib/errors.ts';
import { stripIpv6Brackets } from '../../lib/net/hosts.ts';

/**
 * Returns why a request must be rejected as cross-site, or undefined if it is safe. `names` are the server's own host
 * names, in lower case.
 *
 * A page on another site can make a browser send requests to this server (CSRF), which the Origin header reveals. By
 * pointing its own host name at this server (DNS rebinding) it can also read the responses, which Host reveals.
 */
export function findCrossSiteProblem(
  { host = '', origin }: { host?: string; origin?: string },
  names: ReadonlySet<string>,
): string | undefined {
  const name = host.toLowerCase().replace(/:\d+$/, '');
  // DNS rebinding needs a host name, so an IP address is always accepted.
  if (!names.has(name) && !isIP(stripIpv6Brackets(name))) {
    return `this server is not known as ${quote(name)}; if it should be, start it with --http-host`;
  }
  const sameOrigin = origin === undefined || origin.replace(/^https?:\/\//, '').toLowerCase() === host.toLowerCase();
  return sameOrigin ? undefined : `cross-origin requests from ${quote(origin)} are refused`;
}
