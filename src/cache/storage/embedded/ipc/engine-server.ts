import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import type { StoreEngine } from '../engine/engine.ts';
import type { FileValue } from '../file-value.ts';
import { FramedSocket } from './framed-socket.ts';
import { type EngineReply, type EngineRequest, encodeEngineError, encodeEngineResult } from './messages.ts';

/**
 * Serves the store's engine over a Unix socket to the server's other (secondary) processes. The socket's private
 * directory is its only protection.
 */
export async function serveEngine(engine: StoreEngine, socketPath: string): Promise<AsyncDisposable> {
  const connections = new Map<Socket, Promise<void>>();
  const server = createServer((socket) => {
    const serving = serveConnection(engine, socket).then(() => {
      connections.delete(socket);
    });
    connections.set(socket, serving);
  });
  await once(server.listen(socketPath), 'listening');
  return {
    async [Symbol.asyncDispose]() {
      server.close();
      for (const socket of connections.keys()) socket.destroy();
      await Promise.all(connections.values());
    },
  };
}

/**
 * Serves one secondary. Resolves once it has disconnected and the files of its unfinished uploads have been removed.
 */
async function serveConnection(engine: StoreEngine, socket: Socket): Promise<void> {
  const pendingFileIds = new Set<string>();
  const running = new Set<Promise<void>>();

  async function call({ method, args }: EngineRequest): Promise<unknown> {
    const result: unknown = await Reflect.apply(engine[method], engine, args);
    if (method === 'beginFile') pendingFileIds.add(result as string);
    if (method === 'commitFile') pendingFileIds.delete((args[0] as FileValue).id);
    if (method === 'abandonFile') pendingFileIds.delete(args[0] as string);
    return result;
  }

  const channel = new FramedSocket<EngineReply, EngineRequest>(socket, (request) => {
    const { id } = request;
    const reply = (message: EngineReply): void => {
      running.delete(task);
      channel.send(message);
    };
    const task = call(request).then(
      (result) => reply({ id, result: encodeEngineResult(result) }),
      (error) => reply({ id, error: encodeEngineError(error) }),
    );
    running.add(task);
  });
  await new Promise((resolve) => socket.once('close', resolve));
  // Wait for calls in progress first, or a file could be deleted while it is being committed.
  await Promise.all(running);
  await Promise.allSettled([...pendingFileIds].map((id) => engine.abandonFile(id)));
}
