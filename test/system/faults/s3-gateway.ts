import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { request } from '../../support/http.ts';

const SLOW_DOWN = '<Error><Code>SlowDown</Code><Message>Reduce your request rate.</Message></Error>';

/** A proxy in front of the S3 server that injects faults. Set its `mode` to `healthy`, `slow` or `failing`. */
export async function startS3Gateway(scope, endpoint, random) {
  async function serve(incoming, response) {
    const { method, url } = incoming;
    const { expect: _, ...headers } = incoming.headers;
    const body = await buffer(incoming);
    const failure = gateway.mode === 'failing' && random.pick(['refuses', 'drops', 'breaks off', 'none']);
    if (gateway.mode === 'slow') await setTimeout(random.between(200, 2000));
    if (failure === 'refuses') return response.writeHead(503).end(SLOW_DOWN);
    if (failure === 'drops') return response.destroy();
    const answer = await request(endpoint + url, { method, headers, body });
    response.writeHead(answer.status, { ...answer.headers, connection: 'keep-alive' });
    if (failure !== 'breaks off') return response.end(answer.bytes);
    response.write(answer.bytes.subarray(0, answer.bytes.length >> 1));
    await setTimeout(10);
    response.destroy();
  }

  const server = createServer((incoming, response) => serve(incoming, response).catch(() => response.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const gateway = { mode: 'healthy', port: server.address().port, cut: () => server.closeAllConnections() };
  scope.defer(() => {
    server.close();
    gateway.cut();
  });
  return gateway;
}
