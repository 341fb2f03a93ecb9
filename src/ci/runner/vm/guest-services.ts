import type { Server, Socket } from 'node:net';
import { Teardown } from '../../../lib/async/teardown.ts';
import type { ServerRelay } from '../relay.ts';
import type { Tickets } from '../tickets.ts';
import { RUNNER_PORTS } from './addresses.ts';
import type { VmNamespaces } from './namespaces.ts';
import type { TreeLayout } from './nfs/exported-tree.ts';
import { createNfsPrograms } from './nfs/procedures.ts';
import { serveRpc } from './nfs/rpc-server.ts';

export interface GuestServices {
  readonly relay: ServerRelay;
  readonly tickets: Tickets;
  /** The trees that the guest may mount, by name. */
  readonly exports: Readonly<Record<string, TreeLayout>>;
  /** Takes a connection for a command's input or output. */
  readonly acceptStream: (socket: Socket) => void;
}

/** This is the most for each port. A guest needs three connections for a command, and up to two for NFS. */
const MAX_CONNECTIONS = 32;

/** Serves all that a guest can reach of its runner. Disposal closes the listeners and their connections. */
export async function serveGuest(
  namespaces: VmNamespaces,
  { relay, tickets, exports, acceptStream }: GuestServices,
): Promise<AsyncDisposable> {
  await using teardown = new Teardown();
  const programs = createNfsPrograms(exports);
  const acceptNfs = (socket: Socket): void => void serveRpc(socket, programs).catch(() => socket.destroy());
  await namespaces.listen(Object.values(RUNNER_PORTS), (port, listener) => {
    if (port === RUNNER_PORTS.relay) teardown.use(relay.serve(listener, tickets));
    else teardown.use(acceptConnections(listener, port === RUNNER_PORTS.nfs ? acceptNfs : acceptStream));
  });
  return teardown.move();
}

function acceptConnections(listener: Server, accept: (socket: Socket) => void): Disposable {
  const sockets = new Set<Socket>();
  listener.maxConnections = MAX_CONNECTIONS;
  listener.on('connection', (socket) => {
    sockets.add(socket.setNoDelay());
    socket.on('error', () => {}).once('close', () => sockets.delete(socket));
    accept(socket);
  });
  return {
    [Symbol.dispose]() {
      listener.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
