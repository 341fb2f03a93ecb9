import { connect, isIP, type Server, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { parseServerAddress } from '../../lib/net/address.ts';
import { isLoopback } from '../../lib/net/hosts.ts';
import { type ClientCredentials, hasTls, readClientTls } from '../../transport/grpc/credentials.ts';

const MAX_CONNECTIONS = 256;

/**
 * A TCP proxy from a CI run's workspace to the Kiln server. It adds the runner's TLS and nothing else, so a run needs
 * neither a certificate nor a route to the server. Each call still carries the run's own credential.
 */
export interface ServerRelay {
  /** The server's port on the host's loopback, if it listens there without TLS. A repository's .bazelrc may name it. */
  readonly hostPort: number | undefined;
  /** Relays the connections that `listener` accepts. Disposal closes the listener and its connections. */
  serve(listener: Server): Disposable;
}

/** Creates a relay to `address`. `publicAddress` is where other programs on this host reach the server. */
export function createServerRelay(
  address: string,
  credentials: ClientCredentials,
  publicAddress = address,
): ServerRelay {
  const { endpoint, secure } = parseEndpoint(address, credentials);
  const publicServer = parseEndpoint(publicAddress, credentials);
  const tls = secure && {
    ...readClientTls(credentials),
    ALPNProtocols: ['h2'],
    servername: 'host' in endpoint && !isIP(endpoint.host) ? endpoint.host : undefined,
  };

  return {
    hostPort:
      'host' in publicServer.endpoint && isLoopback(publicServer.endpoint.host) && !publicServer.secure
        ? publicServer.endpoint.port
        : undefined,
    serve(listener) {
      const sockets = new Set<Socket>();
      listener.maxConnections = MAX_CONNECTIONS;
      listener.on('connection', (workspaceSocket) => {
        const serverSocket = tls ? connectTls({ ...endpoint, ...tls }) : connect(endpoint);
        for (const [from, to] of [
          [workspaceSocket, serverSocket],
          [serverSocket, workspaceSocket],
        ] as const) {
          sockets.add(from.setNoDelay());
          from.on('error', () => to.destroy());
          from.once('close', () => {
            // The socket closed, so close its peer once the pending writes are flushed.
            if (sockets.delete(from)) to.destroySoon();
          });
          from.pipe(to);
        }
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

type Endpoint = { path: string } | { host: string; port: number };

function parseEndpoint(address: string, credentials: ClientCredentials): { endpoint: Endpoint; secure: boolean } {
  const { target, secure = hasTls(credentials) } = parseServerAddress(address);
  if (target.startsWith('unix:')) return { endpoint: { path: target.replace(/^unix:(\/\/)?/, '') }, secure };
  // The target is `HOST:PORT`, with an IPv6 host in brackets.
  const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(target) ?? [];
  return { endpoint: { host, port: Number(port) }, secure };
}
