import ipaddr from 'ipaddr.js';
import { stripIpv6Brackets } from '../../lib/net/hosts.ts';

/** Where a server may download from. Whoever can call Fetch can make it send a request there. */
export interface FetchPolicy {
  /** Names, each exact or `*.SUFFIX`; `*` is any. */
  readonly hosts: readonly string[];
  /** Ranges in CIDR form that may be reached although they are not public. */
  readonly networks: readonly string[];
}

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3');

/** Why a URL may not be fetched, by all that can be told without asking DNS. */
export function findUrlViolation({ protocol, hostname }: URL, policy: FetchPolicy): string | undefined {
  if (protocol !== 'http:' && protocol !== 'https:') return 'only http and https are downloaded';
  const host = stripIpv6Brackets(hostname).replace(/\.$/, '');
  const matches = (pattern: string): boolean =>
    pattern === '*' || pattern === host || (pattern.startsWith('*.') && host.endsWith(pattern.slice(1)));
  if (!policy.hosts.some(matches)) return `${host} is not among the allowed-hosts`;
  return ipaddr.isValid(host) ? findAddressViolation(host, policy) : undefined;
}

/** Why an IP address may not be connected to. */
export function findAddressViolation(text: string, { networks }: FetchPolicy): string | undefined {
  const address = unwrapIpv4(ipaddr.parse(text));
  const isAllowed = networks
    .map((network) => ipaddr.parseCIDR(network))
    .some((network) => network[0].kind() === address.kind() && address.match(network));
  const isPublic = address.range() === 'unicast' && (address.kind() === 'ipv4' || address.match(GLOBAL_IPV6));
  return isAllowed || isPublic ? undefined : `${address} is not a public address, nor in the allowed-networks`;
}

/** An IPv6 address may stand for an IPv4 one, on this machine or behind a NAT64 gateway. */
function unwrapIpv4(address: ipaddr.IPv4 | ipaddr.IPv6): ipaddr.IPv4 | ipaddr.IPv6 {
  const embedsIpv4 = address.kind() === 'ipv6' && IPV4_EMBEDDING_RANGES.some((network) => address.match(network));
  return embedsIpv4 ? ipaddr.fromByteArray(address.toByteArray().slice(12)) : address;
}

const IPV4_EMBEDDING_RANGES = ['::ffff:0:0/96', '64:ff9b::/96'].map((network) => ipaddr.parseCIDR(network));
