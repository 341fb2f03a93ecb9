import { RemoteClient } from './client.ts';
import type { Client, ClientOptions, Server, ServerOptions } from './types.ts';

export type * from './types.ts';

/** `address` is as for `--remote`. The connection is made at the first call. */
export function connect(address: string, options: ClientOptions = {}): Client {
  return new RemoteClient(address, options);
}

/** A whole server inside this process, as for a test. Its code is loaded only now. */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  return (await import('./server.ts')).startLocalServer(options);
}
