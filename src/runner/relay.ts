import { connect, isIP, type Server, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { parseAddress } from '../core/address.ts';
import { type ClientCredentials, hasTls, readClientTls } from '../rpc/credentials.ts';

const MAX_CONNECTIONS = 256;

/**
 * Passes a workspace's connections on to the server, adding the runner's TLS and nothing else. A run then needs no
 * certificate, and no route to the server; its own credential is in each call.
 */
export type Relay = (listener: Server) => Disposable;

export function relayTo(address: string, credentials: ClientCredentials): Relay {
  const { target, secure = hasTls(credentials) } = parseAddress(address);
  const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(target) ?? [];
  const place = target.startsWith('unix:')
    ? { path: target.replace(/^unix:(\/\/)?/, '') }
    : { host, port: Number(port) };
  const tls = secure && {
    ...readClientTls(credentials),
    ALPNProtocols: ['h2'],
    servername: isIP(host) ? undefined : host,
  };

  return (listener) => {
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
  };
}
