import type { Reloadable } from '../../fs/reloadable.ts';
import type { HostAndPort } from '../../net/hosts.ts';
import type { ClientTls } from '../../net/tls.ts';

/** How to sign in to a Redis server or to a Sentinel. */
export interface RedisAccess {
  /** An ACL user. Without one, the password is that of the user `default`. */
  readonly username?: string;
  readonly password?: string;
  /** Turns TLS on. `serverName` is the name to expect in the server's certificate, if not that of its address. */
  readonly tls?: { readonly files?: Reloadable<ClientTls>; readonly serverName?: string };
}

export interface RedisOptions {
  /** The server's address, or with `sentinel` those of the Sentinels. */
  readonly addresses: readonly HostAndPort[];
  /** The name of a DNS SRV record that takes the place of `addresses`. */
  readonly srvRecord?: string;
  readonly access: RedisAccess;
  readonly sentinel?: { readonly masterName: string; readonly access: RedisAccess };
  readonly db: number;
  /** How many reconnection attempts a command waits through before it fails. */
  readonly retries: number;
  /** Lets a connection that never writes use a replica. */
  readonly acceptsReplica?: boolean;
}
