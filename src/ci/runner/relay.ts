import { connect, isIP, type Server, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { parseAddress } from '../../lib/net/address.ts';
import { isLoopback } from '../../lib/net/hosts.ts';
import { type ClientCredentials, hasTls, readClientTls } from '../../transport/grpc/credentials.ts';

const MAX_CONNECTIONS = 256;

/**
 * Passes a workspace's connections on to the server, adding the runner's TLS and nothing else. A run then needs no
 * certificate, and no route to the server; its own credential is in each call.
 */
export interface Relay {
  /** The server's port on the host's loopback, if it is there and has no TLS. A repository's .bazelrc may name it. */
  readonly hostPort: number | undefined;
  serve(listener: Server): Disposable;
}

/** `knownAs` is where other programs of this host reach the server. */
export function relayTo(address: string, credentials: ClientCredentials, knownAs = address): Relay {
  const [{ place, secure }, known] = [placeOf(address, credentials), placeOf(knownAs, credentials)];
  const tls = secure && {
    ...readClientTls(credentials),
    ALPNProtocols: ['h2'],
    servername: 'host' in place && !isIP(place.host) ? place.host : undefined,
  };

  return {
    hostPort: 'host' in known.place && isLoopback(known.place.host) && !known.secure ? known.place.port : undefined,
    serve(listener) {
      const open = new Set<Socket>();
      listener.maxConnections = MAX_CONNECTIONS;
      listener.on('connection', (inner) => {
        const outer = tls ? connectTls({ ...place, ...tls }) : connect(place);
        for (const [from, to] of [
          [inner, outer],
          [outer, inner],
        ] as const) {
          open.add(from.setNoDelay());
          from.on('error', () => to.destroy()).once('close', () => open.delete(from) && to.destroySoon());
          from.pipe(to);
        }
      });
      return {
        [Symbol.dispose]() {
          listener.close();
          for (const socket of open) socket.destroy();
        },
      };
    },
  };
}

type Place = { path: string } | { host: string; port: number };

function placeOf(address: string, credentials: ClientCredentials): { place: Place; secure: boolean } {
  const { target, secure = hasTls(credentials) } = parseAddress(address);
  if (target.startsWith('unix:')) return { place: { path: target.replace(/^unix:(\/\/)?/, '') }, secure };
  const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(target) ?? [];
  return { place: { host, port: Number(port) }, secure };
}
