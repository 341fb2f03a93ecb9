import { join } from 'node:path';
import type { Sharing } from '../../../cache/storage/embedded/embedded-store.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import type { ConfigSource } from '../../config/server-config.ts';

/*
 * With `--processes`, the first process accepts every connection and hands each to one of the team in turn. All serve the
 * cache themselves, from one store, whose index and log the first one owns. The others relay every other call to the first, so the queue has one writer and no
 * notification crosses between processes.
 */

export interface Team extends Sharing {
  readonly count: number;
  /** The credential of the server's own processes and workers. */
  readonly token: string;
}

export interface MemberSettings {
  readonly team: Team;
  readonly source: ConfigSource;
}

/** What the first process says to another, besides the orders of any child. A connection comes with its socket. */
export type Errand = { readonly connectionOn: number } | { readonly metricsFor: number };

export function relaySocket({ folder }: Team): string {
  return join(folder, 'relay');
}

export function privateAddress({ folder }: Team, place: number): string {
  return `unix:${join(folder, String(place))}`;
}

export function channelsToOthers(team: Team): Channel[] {
  const others = Array.from({ length: team.count }, (_, place) => place).filter((place) => place !== team.place);
  return others.map((place) => new Channel(privateAddress(team, place), { credentials: { token: team.token } }));
}
