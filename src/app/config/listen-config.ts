import { Code, KilnError } from '../../lib/errors.ts';
import { type HostAndPort, isLoopback, type ListenAddress, stripIpv6Brackets } from '../../lib/net/hosts.ts';
import type { ServerTlsFiles } from '../../lib/net/tls.ts';
import type { ConfigFile } from './config-file.ts';
import { SERVER_DEFAULTS, type ServerFlags } from './flags.ts';
import { resolveTlsFiles } from './schema/listeners.ts';
import { deref } from './schema/tags.ts';

export interface ListenerConfig<Address = ListenAddress> {
  readonly address: Address;
  readonly tls: ServerTlsFiles | undefined;
}

/**
 * Where a server listens: on one or more gRPC channels, and on at most one HTTP port. `hosts` are the names that the
 * HTTP port accepts in a Host header, besides `localhost` and the machine's own name.
 */
export interface ListenConfig {
  readonly channels: readonly [ListenerConfig, ...ListenerConfig[]];
  /** The address at which users reach the first channel, if a proxy makes it differ from the channel's own. */
  readonly publicGrpcUrl: string | undefined;
  readonly http:
    | (ListenerConfig<HostAndPort> & { readonly hosts: readonly string[]; readonly publicUrl?: string })
    | undefined;
}

/**
 * Applies the flags to the file's listeners. Throws if a listener would be reachable from the network with no
 * authentication, unless the operator has accepted that with `--allow-insecure` or `insecure-mode`.
 */
export function resolveListenConfig(file: ConfigFile, rawFlags: ServerFlags): ListenConfig {
  const flags = { ...rawFlags, host: rawFlags.host && stripIpv6Brackets(rawFlags.host) };
  const channels = resolveChannels(file, flags);
  const http = resolveHttpListener(file, flags, channels);
  const listening = { channels, http, publicGrpcUrl: flags.publicGrpcUrl ?? file.publicGrpcUrl };
  if (flags.allowInsecure || ['keys', 'jwt', 'oidc'].includes(file.authorization?.method ?? '')) return listening;

  // A channel from the file lacks TLS only in `insecure-mode`. That accepts the risk for the address in the file, but
  // not for one that `--host` puts in its place.
  const knowinglyInsecure =
    flags.host === undefined ? channels.filter((channel) => isExposed(channel) && !channel.tls) : [];
  // An operator who has accepted an exposed plaintext channel has accepted the risk for the HTTP port too.
  const isHttpKnowinglyInsecure = knowinglyInsecure.length > 0 || (flags.host === undefined && file.http?.insecureMode);
  const unprotected = [
    ...channels.filter((channel) => !knowinglyInsecure.includes(channel)),
    ...(http && !isHttpKnowinglyInsecure ? [http] : []),
  ].find((listener) => isExposed(listener) && !listener.tls?.clientCa);
  if (!unprotected) return listening;
  const subject =
    flags.host === undefined ? `the address ${(unprotected.address as HostAndPort).host}` : `--host ${flags.host}`;
  const danger = 'anyone who can reach it could run commands here and poison the cache';
  const protection = file.path ? 'require credentials under authorization' : 'require API keys with --auth';
  const remedy = `${protection}, or add --allow-insecure to accept the risk`;
  throw new KilnError(Code.INVALID_ARGUMENT, `${subject} is not loopback, and ${danger}; ${remedy}`);
}

/** Whether other machines can reach a listener. */
export function isExposed({ address }: ListenerConfig): boolean {
  return 'host' in address && !isLoopback(address.host);
}

/** `--host` replaces the host of every TCP channel, and `--port` replaces the port of the first. */
function resolveChannels({ server = [] }: ConfigFile, flags: ServerFlags): ListenConfig['channels'] {
  const configured = server.map(deref).map(
    ({ address, port = 0, insecureMode, credentials }): ListenerConfig => ({
      // A channel that gives only a `port` listens on every interface.
      address: address ?? { host: '::', port },
      tls: insecureMode ? undefined : resolveTlsFiles(credentials),
    }),
  );
  const firstTcp = configured.find(({ address }) => 'port' in address);
  const [first, ...rest] = configured.map((channel) => {
    const { address, tls } = channel;
    if (!('port' in address)) return channel;
    const port = channel === firstTcp ? (flags.port ?? address.port) : address.port;
    return { address: { host: flags.host ?? address.host, port }, tls };
  });
  if (!first)
    throw new KilnError(Code.INVALID_ARGUMENT, 'the config has no !channel under server; add one to listen on');
  return [first, ...rest];
}

/**
 * The HTTP port serves the same cache as the channels, so by default it uses their TLS settings. Otherwise it would be
 * a way around their client certificates.
 */
function resolveHttpListener(
  { http }: ConfigFile,
  flags: ServerFlags,
  channels: readonly ListenerConfig[],
): ListenConfig['http'] {
  const configured = http?.address as HostAndPort | undefined;
  const port = flags.httpPort ?? configured?.port;
  if (port === undefined) return undefined;
  const publicUrl = flags.publicUrl ?? http?.publicUrl;
  const tls = http?.credentials ? resolveTlsFiles(http.credentials) : channels.find(({ tls }) => tls)?.tls;
  return {
    address: { host: flags.host ?? configured?.host ?? SERVER_DEFAULTS.host, port },
    tls: http?.insecureMode ? undefined : tls,
    hosts: [...(flags.httpHost ?? http?.hosts ?? []), ...(publicUrl ? [new URL(publicUrl).hostname] : [])],
    publicUrl,
  };
}
