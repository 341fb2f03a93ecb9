import type { DescMethod } from '@bufbuild/protobuf';
import * as grpc from '@grpc/grpc-js';
import { systemClock } from '../core/clock.ts';
import type { ServerTls } from '../core/tls.ts';
import { Wakeup } from '../core/wakeup.ts';
import type { Gate } from '../gate/visit.ts';
import { type AdapterOptions, adapt } from './adapters.ts';
import { passBytes } from './encoding.ts';
import { GatedCall, type MethodRule, type Passage } from './gated-call.ts';
import { transportOptions } from './options.ts';
import { methodPath, type Service } from './service.ts';

export interface RpcServerOptions extends AdapterOptions {
  services: readonly Service[];
  gate: Gate;
  /** A method that has none is refused to everyone. */
  rules: ReadonlyMap<DescMethod, MethodRule>;
  maxMessageSize: number;
}

/** Serves handlers that take and return plain messages, promises and async iterables, and throw `KilnError`. */
export class RpcServer {
  readonly #server: grpc.Server;

  constructor(options: RpcServerOptions) {
    const { gate, rules, clock, stallTimeoutMs } = options;
    // grpc-js prints what it also returns as an error, such as a port that is taken.
    if (!process.env.GRPC_VERBOSITY) grpc.setLogVerbosity(grpc.logVerbosity.NONE);
    const passages = new Map<string, Passage>();
    this.#server = new grpc.Server({
      ...transportOptions(options.maxMessageSize),
      interceptors: [({ path }, transport) => new GatedCall(transport, passages.get(path) as Passage)],
    });
    for (const { methods, limits } of options.services) {
      for (const { descriptor: method, handler } of methods) {
        const { rule, instanceOf } = rules.get(method) ?? {};
        const label = `${method.parent.name}/${method.name}`;
        const maxMessageSize = limits?.maxMessageSize;
        passages.set(methodPath(method), { gate, method, label, rule, clock, stallTimeoutMs, maxMessageSize });
        const [type, adapter] = adapt({ method, handler, instanceOf }, { ...options, ...limits });
        this.#server.register(methodPath(method), adapter, passBytes, passBytes, type);
      }
    }
  }

  /** Listens on `host:port` or `unix:PATH`, and returns the port. */
  listen(address: string, tls?: ServerTls): Promise<number> {
    const credentials = tls
      ? grpc.ServerCredentials.createSsl(tls.ca ?? null, [{ private_key: tls.key, cert_chain: tls.cert }], !!tls.ca)
      : grpc.ServerCredentials.createInsecure();
    return new Promise((resolve, reject) => {
      this.#server.bindAsync(address, credentials, (error, port) => (error ? reject(error) : resolve(port)));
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
