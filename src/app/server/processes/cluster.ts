import { join } from 'node:path';
import type { MultiProcessOptions } from '../../../cache/storage/embedded/embedded-store.ts';
import type { MetricSamples } from '../../../lib/telemetry/metrics.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import type { ConfigSource } from '../../config/server-config.ts';

/*
 * With `--processes`, a server is a cluster of one primary process and several secondaries. The primary accepts every
 * gRPC connection, and hands them out round-robin, keeping its share. All processes serve the cache from one store. If
 * that is an embedded store, the primary owns its index and its log of writes. Secondaries relay every other call to
 * the primary, so the job queue has a single writer and no notification has to cross between processes.
 */

/** One process's view of the cluster. The primary's `processIndex` is 0. */
export interface ProcessCluster extends MultiProcessOptions {
  /** The number of processes, including the primary. */
  readonly count: number;
  /** The credential that the server's own processes and built-in workers present. */
  readonly token: string;
}

export interface SecondarySettings {
  readonly cluster: ProcessCluster;
  /** The source from which the secondary builds the same config as the primary's. */
  readonly source: ConfigSource;
}

/**
 * An IPC message from the primary to a secondary, in addition to the `ParentMessage` that any child gets. It either
 * hands over a connection, or asks for the secondary's metrics. A connection's socket is sent with the message, and
 * `channelIndex` says which of the config's gRPC listeners accepted it.
 */
export type ClusterMessage = { readonly channelIndex: number } | { readonly scrapeId: number };

/** A secondary's answer to a request for its metrics. */
export interface MetricsReply {
  /** The id of the request that this answers. */
  readonly scrapeId: number;
  readonly samples: MetricSamples;
}

/** Returns the socket on which the primary accepts relayed calls. */
export function getRelaySocketPath({ socketDir }: ProcessCluster): string {
  return join(socketDir, 'relay');
}

/** Returns the address on which one process accepts calls from the others. */
export function getPrivateAddress({ socketDir }: ProcessCluster, processIndex: number): string {
  return `unix:${join(socketDir, String(processIndex))}`;
}

/** Opens a channel to each of the other processes. The caller must close them. */
export function openSiblingChannels(cluster: ProcessCluster): Channel[] {
  const credentials = { token: cluster.token };
  return Array.from({ length: cluster.count }, (_, index) => index)
    .filter((index) => index !== cluster.processIndex)
    .map((index) => new Channel(getPrivateAddress(cluster, index), { credentials }));
}
