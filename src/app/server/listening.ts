import { Code, hasErrno, KilnError, messageOf } from '../../lib/errors.ts';
import { removeStaleSocket } from '../../lib/fs/files.ts';
import { hostAndPort, type ListenAddress, reachableHost, type TcpAddress } from '../../lib/net/hosts.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import type { Entrance, RpcServer } from '../../transport/grpc/server.ts';
import type { HttpServer } from '../../transport/http/server.ts';

/** Returns the URL at which this machine reaches the channel. */
export async function listenForGrpc(rpc: RpcServer, address: ListenAddress, entrance: Entrance = {}): Promise<string> {
  if ('port' in address) {
    const place = await listenOnPort(address, '--port', (target) =>
      // A machine with no IPv6 has every interface at 0.0.0.0.
      rpc.listen(target, entrance).catch((error) => {
        if (address.host !== '::' || !hasErrno(error, 'EAFNOSUPPORT', 'EADDRNOTAVAIL')) throw error;
        return rpc.listen(`0.0.0.0:${address.port}`, entrance);
      }),
    );
    return urlOf('grpc', place, entrance.tls);
  }
  const target = `unix:${address.socket}`;
  await removeStaleSocket(address.socket);
  await rpc.listen(target, entrance).catch((error) => refuse(target, error, 'another address'));
  return target;
}

export async function listenForHttp(http: HttpServer, address: TcpAddress, tls?: ServerTls): Promise<string> {
  return urlOf('http', await listenOnPort(address, '--http-port', () => http.listen(address)), tls);
}

/** Returns the `HOST:PORT` at which this machine reaches the port. */
async function listenOnPort(
  { host, port }: TcpAddress,
  flag: string,
  bind: (target: string) => Promise<number>,
): Promise<string> {
  const target = hostAndPort(host, port);
  return hostAndPort(reachableHost(host), await bind(target).catch((error) => refuse(target, error, flag)));
}

/** A certificate is likelier to name `localhost` than its address. */
function urlOf(scheme: string, place: string, tls: ServerTls | undefined): string {
  return tls ? `${scheme}s://${place.replace(/^127\.0\.0\.1:/, 'localhost:')}` : `${scheme}://${place}`;
}

function refuse(target: string, error: unknown, flag: string): never {
  const reasons = {
    EADDRINUSE: `the port is taken; choose another with ${flag}`,
    EACCES: `this user may not open that port; choose another with ${flag}`,
    EADDRNOTAVAIL: 'this machine has no such address; check --host',
  };
  const reason = Object.entries(reasons).find(([name]) => hasErrno(error, name))?.[1] ?? messageOf(error);
  throw new KilnError(Code.FAILED_PRECONDITION, `cannot listen on ${target}: ${reason}`, { cause: error });
}
