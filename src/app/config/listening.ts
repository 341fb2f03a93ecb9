import { Code, KilnError } from '../../lib/errors.ts';
import { isLoopback, type ListenAddress, type TcpAddress, withoutBrackets } from '../../lib/net/hosts.ts';
import type { ServerTlsFiles } from '../../lib/net/tls.ts';
import type { ConfigFile } from './config-file.ts';
import { SERVER_DEFAULTS, type ServerFlags } from './flags.ts';
import { tlsFilesOf } from './schema/listeners.ts';
import { follow } from './schema/vocabulary.ts';

export interface Listener<Address = ListenAddress> {
  readonly address: Address;
  readonly tls: ServerTlsFiles | undefined;
}

/** Where a server listens. */
export interface Listening {
  readonly channels: readonly [Listener, ...Listener[]];
  readonly http:
    | (Listener<TcpAddress> & { readonly hosts: readonly string[]; readonly publicUrl?: string })
    | undefined;
}

/** Refuses a port that would let anyone on the network in, unless the operator has said that this is meant. */
export function listeningOf(file: ConfigFile, given: ServerFlags): Listening {
  const flags = { ...given, host: given.host && withoutBrackets(given.host) };
  const channels = channelsOf(file, flags);
  const http = httpOf(file, flags, channels);
  if (flags.allowInsecure || ['keys', 'jwt'].includes(file.authorization?.method ?? '')) return { channels, http };

  // `insecure-mode` speaks for the address that is written beside it, and not for one that a flag gives.
  const meant = flags.host === undefined ? channels.filter((channel) => isExposed(channel) && !channel.tls) : [];
  const httpIsMeant = meant.length > 0 || (flags.host === undefined && file.http?.insecureMode);
  const open = [
    ...channels.filter((channel) => !meant.includes(channel)),
    ...(http && !httpIsMeant ? [http] : []),
  ].find((listener) => isExposed(listener) && !listener.tls?.clientCa);
  if (!open) return { channels, http };
  const place = flags.host === undefined ? `the address ${(open.address as TcpAddress).host}` : `--host ${flags.host}`;
  const danger = 'anyone who can reach it could run commands here and poison the cache';
  const mend = `ask for ${file.path ? 'credentials under authorization' : 'API keys with --auth'}, or add --allow-insecure to accept that`;
  throw new KilnError(Code.INVALID_ARGUMENT, `${place} is not loopback, and ${danger}; ${mend}`);
}

export function isExposed({ address }: Listener): boolean {
  return 'host' in address && !isLoopback(address.host);
}

/** `--host` moves every TCP channel, and `--port` the first. */
function channelsOf({ server = [] }: ConfigFile, flags: ServerFlags): Listening['channels'] {
  const written = server.map(follow).map(
    ({ address, port = 0, insecureMode, credentials }): Listener => ({
      address: address ?? { host: '::', port },
      tls: insecureMode ? undefined : tlsFilesOf(credentials),
    }),
  );
  const firstTcp = written.find(({ address }) => 'port' in address);
  const [first, ...more] = written.map((channel) => {
    const { address, tls } = channel;
    if (!('port' in address)) return channel;
    const port = channel === firstTcp ? (flags.port ?? address.port) : address.port;
    return { address: { host: flags.host ?? address.host, port }, tls };
  });
  if (!first) throw new KilnError(Code.INVALID_ARGUMENT, 'the config has no !channel under server');
  return [first, ...more];
}

/** It serves the same cache as the channels do, so it must not be a way around their certificates. */
function httpOf({ http }: ConfigFile, flags: ServerFlags, channels: readonly Listener[]): Listening['http'] {
  const written = http?.address as TcpAddress | undefined;
  const port = flags.httpPort ?? written?.port;
  if (port === undefined) return undefined;
  const publicUrl = flags.publicUrl ?? http?.publicUrl;
  const tls = http?.credentials ? tlsFilesOf(http.credentials) : channels.find(({ tls }) => tls)?.tls;
  return {
    address: { host: flags.host ?? written?.host ?? SERVER_DEFAULTS.host, port },
    tls: http?.insecureMode ? undefined : tls,
    hosts: [...(flags.httpHost ?? http?.hosts ?? []), ...(publicUrl ? [new URL(publicUrl).hostname] : [])],
    publicUrl,
  };
}
