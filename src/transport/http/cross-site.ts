import { isIP } from 'node:net';
import { quote } from '../../lib/errors.ts';
import { stripIpv6Brackets } from '../../lib/net/hosts.ts';

/**
 * A page from another site can make a browser call this server, and by pointing its own name here can read the
 * answer too. The first shows in Origin, and the second in Host. `names` are the server's own, in lower case.
 */
export function findCrossSiteProblem(
  { host = '', origin }: { host?: string; origin?: string },
  names: ReadonlySet<string>,
): string | undefined {
  const name = host.toLowerCase().replace(/:\d+$/, '');
  if (!names.has(name) && !isIP(stripIpv6Brackets(name))) {
    return `this server is not known as ${quote(name)}; if it should be, start it with --http-host`;
  }
  const sameOrigin = origin === undefined || origin.replace(/^https?:\/\//, '').toLowerCase() === host.toLowerCase();
  return sameOrigin ? undefined : `requests from pages of ${quote(origin)} are refused`;
}
