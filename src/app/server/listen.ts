import { Code, errorMessage, hasErrno, KilnError } from '../../lib/errors.ts';
import { removeStaleSocket } from '../../lib/fs/files.ts';
import { formatHostAndPort, type ListenAddress, type TcpAddress, toConnectableHost } from '../../lib/net/hosts.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import type { ListenerOptions, RpcServer } from '../../transport/grpc/server.ts';
import type { HttpServer } from '../../transport/http/server.ts';

/** Returns the URL at which this machine reaches the channel. */
export async function listenForGrpc(
  rpc: RpcServer,
  address: ListenAddress,
  options: ListenerOptions = {},
): Promise<string> {
  if ('port' in address) {
    const authority = await listenOnPort(address, '--port', (target) =>
      // A machine with no IPv6 has every interface at 0.0.0.0.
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

export async function listenForHttp(http: HttpServer, address: TcpAddress, tls?: ServerTls): Promise<string> {
  return formatUrl('http', await listenOnPort(address, '--http-port', () => http.listen(address)), tls);
}

/** Returns the `HOST:PORT` at which this machine reaches the port. */
async function listenOnPort(
  { host, port }: TcpAddress,
  flag: string,
  bind: (target: string) => Promise<number>,
): Promise<string> {
  const target = formatHostAndPort(host, port);
  return formatHostAndPort(
    toConnectableHost(host),
    await bind(target).catch((error) => throwListenError(target, error, flag)),
  );
}

/** A certificate is likelier to name `localhost` than its address. */
function formatUrl(scheme: string, authority: string, tls: ServerTls | undefined): string {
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
