import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { quote } from '../../lib/errors.ts';

/* Parsers for the allow-lists that say where the Remote Asset API may download from. */

/** Parses `NAME`, `*.NAME`, an IP address or `*`, and normalizes it as a URL parser normalizes a host. */
export function parseHostPattern(text: string): string {
  // The pattern separates a leading `*.` from the name, and drops a trailing dot.
  const [, wildcard = '', name = ''] = /^(\*\.)?(.*?)\.?$/s.exec(text) ?? [];
  if (text === '*') return text;
  // A `%` starts an IPv6 zone, such as `%eth0`, which the URL parser rejects.
  if (isIP(text) === 6 && !text.includes('%')) return new URL(`http://[${text}]`).hostname.slice(1, -1);
  if (/^[\p{L}\d_.-]+$/u.test(name) && !name.split('.').includes('') && domainToASCII(name))
    return wildcard + domainToASCII(name);
  throw new Error(`expected a host such as example.com or *.example.com, with no scheme or port, not ${quote(text)}`);
}

/** Parses a CIDR range, `ADDRESS/BITS`. A bare address becomes a range that holds only that address. */
export function parseNetwork(text: string): string {
  const [, address = '', bits] = /^([\da-f:.]+)(?:\/(\d{1,3}))?$/i.exec(text) ?? [];
  const width = isIP(address) === 4 ? 32 : 128;
  if (isIP(address) && Number(bits ?? width) <= width) return `${address}/${bits ?? width}`;
  throw new Error(`expected a range of addresses such as 10.1.0.0/16, not ${quote(text)}`);
}
