import { lstat, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { hostAndPort, type ListenAddress, reachableHost, type TcpAddress } from '../config/hosts.ts';
import { Code, hasErrno, KilnError, messageOf } from '../core/errors.ts';
import type { RpcServer } from '../rpc/server.ts';

/** Returns the URL at which this machine reaches the channel. */
export async function listenForGrpc(rpc: RpcServer, address: ListenAddress): Promise<string> {
  if ('port' in address) return `grpc://${await listenOnPort(address, '--port', (target) => rpc.listen(target))}`;
  const target = `unix:${address.socket}`;
  await removeIfStale(address.socket);
  await rpc.listen(target).catch((error) => refuse(target, error, 'another address'));
  return target;
}

/** Returns the `HOST:PORT` at which this machine reaches the port. */
export async function listenOnPort(
  { host, port }: TcpAddress,
  flag: string,
  bind: (target: string) => Promise<number>,
): Promise<string> {
  const target = hostAndPort(host, port);
  return hostAndPort(reachableHost(host), await bind(target).catch((error) => refuse(target, error, flag)));
}

/** A server that was killed leaves its socket behind. */
async function removeIfStale(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return;
  const error = await new Promise((resolve) => {
    const probe = connect(path, () => resolve(void probe.destroy())).once('error', resolve);
  });
  if (hasErrno(error, 'ECONNREFUSED')) await rm(path, { force: true });
}

/** grpc-js keeps the system's error only as text. */
function refuse(target: string, error: unknown, flag: string): never {
  const reasons = {
    EADDRINUSE: `the port is taken; choose another with ${flag}`,
    EACCES: `this user may not open that port; choose another with ${flag}`,
    EADDRNOTAVAIL: 'this machine has no such address; check --host',
  };
  const reason = Object.entries(reasons).find(([name]) => messageOf(error).includes(name))?.[1] ?? messageOf(error);
  throw new KilnError(Code.FAILED_PRECONDITION, `cannot listen on ${target}: ${reason}`, { cause: error });
}
