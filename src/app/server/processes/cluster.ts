import { join } from 'node:path';
import type { StoreSharing } from '../../../cache/storage/embedded/embedded-store.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import type { ConfigSource } from '../../config/server-config.ts';

/*
 * With `--processes`, the first process accepts every connection and hands each to one of the team in turn. All serve the
 * cache themselves, from one store, whose index and log the first one owns. The others relay every other call to the first, so the queue has one writer and no
 * notification crosses between processes.
 */

export interface ProcessCluster extends StoreSharing {
  readonly count: number;
  /** The credential of the server's own processes and workers. */
  readonly token: string;
}

export interface SecondarySettings {
  readonly cluster: ProcessCluster;
  readonly source: ConfigSource;
}

/** What the first process says to another, besides the orders of any child. A connection comes with its socket. */
export type ClusterMessage = { readonly connectionOn: number } | { readonly metricsFor: number };

export function getRelaySocketPath({ socketDir: directory }: ProcessCluster): string {
  return join(directory, 'relay');
}

export function getPrivateAddress({ socketDir: directory }: ProcessCluster, processIndex: number): string {
  return `unix:${join(directory, String(processIndex))}`;
}

export function openSiblingChannels(cluster: ProcessCluster): Channel[] {
  const others = Array.from({ length: cluster.count }, (_, processIndex) => processIndex).filter(
    (processIndex) => processIndex !== cluster.processIndex,
  );
  return others.map(
    (processIndex) => new Channel(getPrivateAddress(cluster, processIndex), { credentials: { token: cluster.token } }),
  );
}
