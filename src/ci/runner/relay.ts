import { connect, isIP, type Server, type Socket } from 'node:net';
import { Readable } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { parseServerAddress } from '../../lib/net/address.ts';
import type { CredentialFiles } from '../../lib/net/credential-files.ts';
import { formatHostAndPort, isLoopback, stripIpv6Brackets } from '../../lib/net/hosts.ts';
import { readClientTls } from '../../lib/net/tls.ts';
import { type ClientCredentials, hasTls } from '../../transport/grpc/credentials.ts';
import { rewriteHeaders } from '../../transport/http2/header-rewriter.ts';
import type { Tickets } from './tickets.ts';

const MAX_CONNECTIONS = 256;

/**
 * A proxy from a CI run's workspace to the Kiln server. It adds the runner's TLS, so a run needs neither a certificate
 * nor a route to the server. It adds a run's credential only to a call that has that run's ticket.
 */
export interface ServerRelay {
  /** The server's port on the host's loopback, if it listens there without TLS. A repository's .bazelrc may name it. */
  readonly hostPort: number | undefined;
  /** Lists the ways in which a Bazel flag may name the server. `siteUrl` is an address of its web UI, or is empty. */
  listAddresses(siteUrl: string): string[];
  /** Relays the connections that `listener` accepts, and honours only these tickets there. Disposal closes them all. */
  serve(listener: Server, tickets: Tickets): Disposable;
}

export interface RelayOptions {
  /** The address to relay to. */
  readonly remote: string;
  readonly credentials: ClientCredentials;
  /** With this, each new connection has the certificates of that moment. */
  readonly files?: CredentialFiles;
  /** Where other programs on this host reach the server, if that is not `remote`. */
  readonly publicAddress?: string;
  /** Other addresses of the server, such as that of a load balancer. */
  readonly serverAliases?: readonly string[];
}

export function createServerRelay(options: RelayOptions): ServerRelay {
  const { remote, credentials, publicAddress = remote, serverAliases = [] } = options;
  const { endpoint, secure } = parseEndpoint(remote, credentials);
  const publicServer = parseEndpoint(publicAddress, credentials);
  const aliases = serverAliases.map((alias) => parseEndpoint(alias, credentials));
  const certificates =
    secure && (options.files?.watchClientTls(credentials) ?? { current: readClientTls(credentials) });
  const tls = {
    ALPNProtocols: ['h2'],
    servername: 'host' in endpoint && !isIP(endpoint.host) ? endpoint.host : undefined,
  };

  return {
    hostPort:
      'host' in publicServer.endpoint && isLoopback(publicServer.endpoint.host) && !publicServer.secure
        ? publicServer.endpoint.port
        : undefined,
    listAddresses: (siteUrl) => [
      ...new Set([publicServer, ...listSiteServers(siteUrl, publicServer), ...aliases].flatMap(listSpellings)),
    ],
    serve(listener, tickets) {
      const sockets = new Set<Socket>();
      listener.maxConnections = MAX_CONNECTIONS;
      listener.on('connection', (workspaceSocket) => {
        const serverSocket = certificates
          ? connectTls({ ...endpoint, ...tls, ...certificates.current })
          : connect(endpoint);
        const received = workspaceSocket.iterator({ destroyOnReturn: false });
        const requests = Readable.from(rewriteHeaders(received, tickets.exchange), { objectMode: false });
        const destroy = (): void => {
          workspaceSocket.destroy();
          serverSocket.destroy();
        };
        for (const socket of [workspaceSocket, serverSocket]) {
          sockets.add(socket.setNoDelay());
          socket.on('error', destroy).once('close', () => sockets.delete(socket));
        }
        // When one socket closes, its peer is closed once the pending writes are flushed.
        requests.on('error', destroy).once('end', () => serverSocket.destroySoon());
        serverSocket.once('close', () => workspaceSocket.destroySoon());
        requests.pipe(serverSocket).pipe(workspaceSocket);
      });
      return {
        [Symbol.dispose]() {
          listener.close();
          for (const socket of sockets) socket.destroy();
        },
      };
    },
  };
}

interface ServerEndpoint {
  readonly endpoint: { path: string } | { host: string; port: number };
  readonly secure: boolean;
}

function parseEndpoint(address: string, credentials: ClientCredentials): ServerEndpoint {
  const { target, secure = hasTls(credentials) } = parseServerAddress(address);
  if (target.startsWith('unix:')) return { endpoint: { path: target.replace(/^unix:(\/\/)?/, '') }, secure };
  // The target is `HOST:PORT`, with an IPv6 host in brackets.
  const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(target) ?? [];
  return { endpoint: { host, port: Number(port) }, secure };
}

/**
 * The lines that the web UI prints for a .bazelrc have its own host, with the gRPC port. A site on HTTPS's default port
 * is behind a proxy, which usually takes gRPC there too.
 */
function listSiteServers(siteUrl: string, { endpoint, secure }: ServerEndpoint): ServerEndpoint[] {
  const site = URL.parse(siteUrl);
  if (!site) return [];
  const host = stripIpv6Brackets(site.hostname);
  return [
    ...('port' in endpoint ? [{ endpoint: { host, port: endpoint.port }, secure }] : []),
    ...(site.protocol === 'https:' && site.port === '' ? [{ endpoint: { host, port: 443 }, secure: true }] : []),
  ];
}

/** Bazel takes an address with no scheme to use TLS, and one with no port to be on port 443. */
function listSpellings({ endpoint, secure }: ServerEndpoint): string[] {
  if ('path' in endpoint) return [`unix:${endpoint.path}`, `unix://${endpoint.path}`];
  const { host, port } = endpoint;
  const hosts = isLoopback(host) ? [host, 'localhost', '127.0.0.1'] : [host];
  const authorities = hosts.map((name) => formatHostAndPort(name, port));
  if (port === 443) authorities.push(...authorities.map((authority) => authority.replace(/:443$/, '')));
  return authorities.flatMap((authority) => (secure ? [`grpcs://${authority}`, authority] : [`grpc://${authority}`]));
}
