import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { freePort } from './services.ts';

/** A loopback port that leads to these others in turn, and whose connections can be cut. While it `isShut` it takes no new ones. */
export async function startRelay(scope, targets) {
  const sockets = new Set();
  let turn = 0;
  const server = createServer({ noDelay: true }, (near) => {
    if (relay.isShut) return near.destroy();
    const far = connect({ host: '127.0.0.1', port: targets[turn++ % targets.length], noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on('error', () => to.destroy()).on('close', () => sockets.delete(from));
      from.pipe(to);
    }
  });
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  scope.defer(() => {
    server.close();
    cut();
  });
  const relay = { port, cut, isShut: false };
  return relay;
}
