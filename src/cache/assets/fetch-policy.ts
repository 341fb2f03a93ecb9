import ipaddr from 'ipaddr.js';
import { stripIpv6Brackets } from '../../lib/net/hosts.ts';

/**
 * Restricts where the server may download from. Anyone who can call Fetch can make the server send a request, so this
 * policy is the defense against server-side request forgery.
 */
export interface FetchPolicy {
  /** The allowed host names. Each is an exact name, `*.SUFFIX`, or `*` for any host. */
  readonly hosts: readonly string[];
  /** CIDR ranges that the server may connect to even though they are not public. */
  readonly networks: readonly string[];
}

const GLOBAL_IPV6 = ipaddr.parseCIDR('2000::/3');
/** In the IPv4-mapped range and the NAT64 range, the last four bytes of an IPv6 address are an IPv4 address. */
const IPV4_EMBEDDING_RANGES = ['::ffff:0:0/96', '64:ff9b::/96'].map((network) => ipaddr.parseCIDR(network));

/** Returns why the policy forbids a URL, or undefined. It does not resolve host names, so check their addresses too. */
export function findUrlViolation({ protocol, hostname }: URL, policy: FetchPolicy): string | undefined {
  if (protocol !== 'http:' && protocol !== 'https:') return 'only http and https URLs can be downloaded';
  const host = stripIpv6Brackets(hostname).replace(/\.$/, '');
  const matches = (pattern: string): boolean =>
    pattern === '*' || pattern === host || (pattern.startsWith('*.') && host.endsWith(pattern.slice(1)));
  if (!policy.hosts.some(matches)) return `${host} is not an allowed host; add it with --fetch-host or allowed-hosts`;
  return ipaddr.isValid(host) ? findAddressViolation(host, policy) : undefined;
}

/** Returns why the policy forbids connecting to an IP address, or undefined if it is allowed. */
export function findAddressViolation(text: string, { networks }: FetchPolicy): string | undefined {
  const address = unwrapIpv4(ipaddr.parse(text));
  const isAllowed = networks
    .map((network) => ipaddr.parseCIDR(network))
    .some((network) => network[0].kind() === address.kind() && address.match(network));
  const isPublic = address.range() === 'unicast' && (address.kind() === 'ipv4' || address.match(GLOBAL_IPV6));
  if (isAllowed || isPublic) return undefined;
  return `${address} is not a public address; allow its network with --fetch-network or allowed-networks`;
}

/** Returns the IPv4 address that an IPv6 address embeds, if any, because that is where a connection would go. */
function unwrapIpv4(address: ipaddr.IPv4 | ipaddr.IPv6): ipaddr.IPv4 | ipaddr.IPv6 {
  const embedsIpv4 = address.kind() === 'ipv6' && IPV4_EMBEDDING_RANGES.some((network) => address.match(network));
  return embedsIpv4 ? ipaddr.fromByteArray(address.toByteArray().slice(12)) : address;
}
