import { once } from 'node:events';
import { createServer } from 'node:http';
import { errorMessage, invalidArgument } from '../../lib/errors.ts';
import type { ListenAddress } from '../../lib/net/hosts.ts';
import { SECOND } from '../../lib/units.ts';

const MAX_CONNECTIONS = 64;
const REQUEST_TIMEOUT = 10 * SECOND;

/** Serves a worker's or a runner's `/healthz` and `/readyz`, with the same answers as a server's. */
export async function serveProbes(address: ListenAddress, isReady: () => boolean): Promise<Disposable> {
  const answer = (path: string | undefined): [status: number, text: string] => {
    if (path === '/healthz') return [200, 'ok'];
    if (path === '/readyz') return isReady() ? [200, 'ready'] : [503, 'not ready'];
    return [404, 'this port serves only /healthz and /readyz'];
  };
  const server = createServer({ requestTimeout: REQUEST_TIMEOUT }, (request, response) => {
    const [status, text] = answer(request.url?.split('?', 1)[0]);
    response.writeHead(status, { 'content-type': 'text/plain', connection: 'close' }).end(`${text}\n`);
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = REQUEST_TIMEOUT;
  await once(server.listen('socket' in address ? { path: address.socket } : address), 'listening').catch((error) => {
    throw invalidArgument('--health-address', `cannot listen there: ${errorMessage(error)}`);
  });
  // An accept error, such as too many open files, drops that one connection and must not end the worker.
  server.on('error', () => {});
  return { [Symbol.dispose]: () => server.close().closeAllConnections() };
}
