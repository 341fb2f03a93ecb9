import { Code, errorMessage, hasErrno, KilnError } from '../../lib/errors.ts';
import { removeStaleSocket } from '../../lib/fs/files.ts';
import { formatHostAndPort, type HostAndPort, type ListenAddress, toConnectableHost } from '../../lib/net/hosts.ts';
import type { ListenerOptions, RpcServer } from '../../transport/grpc/server.ts';
import type { HttpServer } from '../../transport/http/server.ts';

/** Starts a gRPC listener, and returns the URL at which this machine reaches it. */
export async function listenForGrpc(
  rpc: RpcServer,
  address: ListenAddress,
  options: ListenerOptions = {},
): Promise<string> {
  if ('port' in address) {
    const authority = await listenOnPort(address, '--port', (target) =>
      // On a machine with no IPv6, binding `::` fails, and 0.0.0.0 covers every interface instead.
      rpc.listen(target, options).catch((error) => {
        if (address.host !== '::' || !hasErrno(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL')) throw error;
        return rpc.listen(`0.0.0.0:${address.port}`, options);
      }),
    );
    return formatUrl('grpc', authority, options.tls);
  }
  const target = `unix:${address.socket}`;
  await removeStaleSocket(address.socket);
  await rpc.listen(target, options).catch((error) => throwListenError(target, error, 'another address'));
  return target;
}

/** Starts the HTTP listener, and returns the URL at which this machine reaches it. */
export async function listenForHttp(
  http: HttpServer,
  address: HostAndPort,
  tls?: ListenerOptions['tls'],
): Promise<string> {
  return formatUrl('http', await listenOnPort(address, '--http-port', () => http.listen(address)), tls);
}

/** Binds a port, and returns the `HOST:PORT` at which this machine reaches it. An error suggests changing `flag`. */
async function listenOnPort(
  { host, port }: HostAndPort,
  flag: string,
  bind: (target: string) => Promise<number>,
): Promise<string> {
  const target = formatHostAndPort(host, port);
  const boundPort = await bind(target).catch((error) => throwListenError(target, error, flag));
  return formatHostAndPort(toConnectableHost(host), boundPort);
}

/** A TLS URL says `localhost` instead of 127.0.0.1, since a certificate is more likely to have that name. */
function formatUrl(scheme: string, authority: string, tls: ListenerOptions['tls']): string {
  return tls ? `${scheme}s://${authority.replace(/^127\.0\.0\.1:/, 'localhost:')}` : `${scheme}://${authority}`;
}

function throwListenError(target: string, error: unknown, flag: string): never {
  const reasons = {
    EADDRINUSE: `the port is taken; choose another with ${flag}`,
    EACCES: `this user may not open that port; choose another with ${flag}`,
    EADDRNOTAVAIL: 'this machine has no such address; check --host',
  };
  const reason = Object.entries(reasons).find(([name]) => hasErrno(error, name))?.[1] ?? errorMessage(error);
  throw new KilnError(Code.FAILED_PRECONDITION, `cannot listen on ${target}: ${reason}`, { cause: error });
}
