import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { type Server, TLSSocket } from 'node:tls';
import { Code, KilnError } from '../../lib/errors.ts';
import type { Reloadable } from '../../lib/fs/reloadable.ts';
import { isSignedByAuthority, onAuthorityWithdrawn } from '../../lib/net/client-authorities.ts';
import type { ServerTls } from '../../lib/net/tls.ts';

/** Requires a trusted client certificate of HTTP requests, also on connections that are older than a reload. */
export class ClientCertificateCheck {
  readonly #tls: Reloadable<ServerTls>;
  /** Connections are known by their addresses, which are all that a TCP socket and its TLS socket publicly share. */
  readonly #open = new Set<string>();
  /** The connections that were opened before a CA was withdrawn, and have not been checked since. */
  #suspect = new Set<string>();

  constructor(server: Server, tls: Reloadable<ServerTls>) {
    this.#tls = tls;
    server.on('connection', (socket: Socket) => {
      const id = identifyConnection(socket);
      this.#open.add(id);
      socket.once('close', () => {
        this.#open.delete(id);
        this.#suspect.delete(id);
      });
    });
    onAuthorityWithdrawn(tls, () => {
      this.#suspect = new Set(this.#open);
    });
  }

  /** Throws unless the request that `response` answers came with a certificate that the server trusts now. */
  assertTrusted(response: ServerResponse): void {
    const { socket } = response.req;
    // Either refusal closes the connection, because only a new handshake can have another outcome.
    if (!(socket instanceof TLSSocket && socket.authorized)) {
      response.setHeader('connection', 'close');
      throw new KilnError(Code.PERMISSION_DENIED, 'this server requires a client certificate that it trusts');
    }
    if (this.#suspect.size === 0 || !this.#suspect.has(identifyConnection(socket))) return;
    if (!isSignedByAuthority(socket, this.#tls.current.ca as Buffer)) {
      response.setHeader('connection', 'close');
      throw new KilnError(Code.UNAVAILABLE, "the server's CAs for clients have changed; connect again");
    }
    this.#suspect.delete(identifyConnection(socket));
  }
}

function identifyConnection({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}
