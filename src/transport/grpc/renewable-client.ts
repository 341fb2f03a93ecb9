import type * as grpc from '@grpc/grpc-js';

/**
 * Holds the grpc-js client of a channel. A client's certificates cannot be changed, so new ones need a new client. The
 * old one is closed when its last call has ended, since closing it sooner would fail the calls that are connecting.
 */
export class RenewableClient implements Disposable {
  readonly #create: () => grpc.Client;
  readonly #retired = new Set<grpc.Client>();
  #current: { readonly client: grpc.Client; calls: number };

  constructor(create: () => grpc.Client) {
    this.#create = create;
    this.#current = { client: create(), calls: 0 };
  }

  /** Starts a call on the current client. */
  start<Call extends grpc.ClientUnaryCall>(startCall: (client: grpc.Client) => Call): Call {
    const owner = this.#current;
    const call = startCall(owner.client);
    owner.calls++;
    call.once('status', () => {
      if (--owner.calls === 0 && this.#retired.delete(owner.client)) owner.client.close();
    });
    return call;
  }

  /** Makes later calls on a new connection. */
  renew(): void {
    const { client, calls } = this.#current;
    this.#current = { client: this.#create(), calls: 0 };
    if (calls === 0) client.close();
    else this.#retired.add(client);
  }

  [Symbol.dispose](): void {
    for (const client of [this.#current.client, ...this.#retired]) client.close();
    this.#retired.clear();
  }
}
