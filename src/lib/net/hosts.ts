import { BlockList, isIP, isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import { quote } from '../errors.ts';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

export function isLoopback(host: string): boolean {
  if (!isIP(host)) return host.toLowerCase() === 'localhost';
  return LOOPBACK.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
}

export function formatHostAndPort(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

/** Removes the brackets that surround an IPv6 address in a URL. */
export function stripIpv6Brackets(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1');
}

/**
 * Returns the host at which this machine can reach a server that listens on `host`, which may be a wildcard address.
 */
export function toConnectableHost(host: string): string {
  return host === '0.0.0.0' || host === '::' ? '127.0.0.1' : host;
}

/** A TCP or UDP address. In an address to listen on, port 0 lets the system choose a free port. */
export interface HostAndPort {
  readonly host: string;
  readonly port: number;
}

export type ListenAddress = HostAndPort | { readonly socket: string };

export function parseListenAddress(text: string): ListenAddress {
  const [, socket] = /^unix:(?:\/\/)?(.+)$/.exec(text) ?? [];
  if (socket) return { socket: resolve(socket) };
  const [, ipv6, name, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(text) ?? [];
  const host = ipv6 ?? name;
  if (!host || Number(port) > 65535) throw new Error(`expected HOST:PORT or unix:PATH, not ${quote(text)}`);
  return { host, port: Number(port) };
}

/** Parses the server's public URL. It may have no path, because the web UI can be served only from the root. */
export function parsePublicUrl(text: string): string {
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  throw new Error('expected an address with no path, such as https://ci.example.com');
}
