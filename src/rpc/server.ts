import * as grpc from '@grpc/grpc-js';
import { systemClock } from '../core/clock.ts';
import { Wakeup } from '../core/wakeup.ts';
import { type AdapterOptions, adapt } from './adapters.ts';
import { passBytes } from './encoding.ts';
import { transportOptions } from './options.ts';
import { methodPath, type Service } from './service.ts';

export interface RpcServerOptions extends AdapterOptions {
  services: readonly Service[];
  maxMessageSize: number;
}

/** Serves handlers that take and return plain messages, promises and async iterables, and throw `KilnError`. */
export class RpcServer {
  readonly #server: grpc.Server;

  constructor(options: RpcServerOptions) {
    // grpc-js prints what it also returns as an error, such as a port that is taken.
    if (!process.env.GRPC_VERBOSITY) grpc.setLogVerbosity(grpc.logVerbosity.NONE);
    this.#server = new grpc.Server(transportOptions(options.maxMessageSize));
    for (const { descriptor, handler } of options.services.flatMap((service) => service.methods)) {
      const [type, adapter] = adapt(descriptor, handler, options);
      this.#server.register(methodPath(descriptor), adapter, passBytes, passBytes, type);
    }
  }

  /** Listens on `host:port` or `unix:PATH`, and returns the port. */
  listen(address: string): Promise<number> {
    return new Promise((resolve, reject) => {
      this.#server.bindAsync(address, grpc.ServerCredentials.createInsecure(), (error, port) =>
        error ? reject(error) : resolve(port),
      );
    });
  }

  /** Refuses new calls, gives those in progress `graceMs` to end, and then cuts them off. */
  async close(graceMs: number, hurry?: AbortSignal): Promise<void> {
    const closed = new Wakeup();
    this.#server.tryShutdown(closed.ring);
    await closed.wait(systemClock, graceMs, hurry);
    this.#server.forceShutdown();
  }
}
