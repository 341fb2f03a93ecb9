import { RemoteClient } from './client.ts';
import type { Client, ClientOptions, Server, ServerOptions } from './types.ts';

export type * from './types.ts';

/**
 * Creates a client for any Remote Execution API server. It connects on the first call. Close it when you are done.
 *
 * @param address `grpc://HOST:PORT`, `grpcs://HOST:PORT` or `unix:PATH`.
 */
export function connect(address: string, options: ClientOptions = {}): Client {
  return new RemoteClient(address, options);
}

/**
 * Starts a Kiln server inside this process, typically for a test. It listens on loopback, and runs its worker as a
 * child process. The server's code is loaded on the first call, so a program that only uses `connect` does not pay for
 * it.
 */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  return (await import('./server.ts')).startLocalServer(options);
}
