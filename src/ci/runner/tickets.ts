import { hash, randomBytes } from 'node:crypto';
import { API_KEY_HEADER } from '../../transport/auth/identity.ts';
import type { HeaderList } from '../../transport/http2/hpack-encoder.ts';

const TICKET_PREFIX = 'kiln_ticket_';
const TICKET_IN_AUTHORITY = new RegExp(`^(${TICKET_PREFIX}\\w*)@(.*)`);

/** Stands for a run's credential in calls from its workspace, until it is disposed of. */
export interface Ticket extends Disposable {
  readonly text: string;
}

/**
 * Lets Bazel act as a CI run without holding the run's credential. Bazel sends a `--remote_header` to every server that
 * its flags name, and copies its flags into its build events. So it gets a ticket instead, as part of the relay's
 * address (`grpc://TICKET@HOST:PORT`), and the relay exchanges the ticket for the credential in each call. No other
 * server accepts a ticket, and a warm Bazel server has nothing to cache, since each run has a new address.
 *
 * A ticket is no secret: it shows in the build's events, and in the log with `--announce_rc`. Each container and virtual
 * machine therefore has its own `Tickets`, so that a fork's run cannot use the ticket of a trusted run beside it.
 */
export class Tickets {
  /** The key is the ticket's hash, so that the timing of a look-up reveals nothing about valid tickets. */
  readonly #credentials = new Map<string, string>();

  issue(credential: string): Ticket {
    const text = `${TICKET_PREFIX}${randomBytes(16).toString('hex')}`;
    const key = hash('sha256', text);
    this.#credentials.set(key, credential);
    return { text, [Symbol.dispose]: () => void this.#credentials.delete(key) };
  }

  /** Gives a call the credential for the ticket that it has in its address, as its API key, or as its token. */
  readonly exchange = (headers: HeaderList): HeaderList => {
    const get = (wanted: string): string => headers.findLast(([name]) => name === wanted)?.[1] ?? '';
    const key = get(API_KEY_HEADER) || get('authorization').replace(/^bearer +/i, '');
    const [, ticket = key, authority] = TICKET_IN_AUTHORITY.exec(get(':authority')) ?? [];
    if (!ticket.startsWith(TICKET_PREFIX)) return headers;
    return [
      ...headers
        .filter(([name]) => name !== API_KEY_HEADER)
        .map(([name, value]) => [name, name === ':authority' ? (authority ?? value) : value] as const),
      // An expired ticket is sent as the key, so that the server refuses the call and does not take it for anonymous.
      [API_KEY_HEADER, this.#credentials.get(hash('sha256', ticket)) ?? ticket],
    ];
  };
}
