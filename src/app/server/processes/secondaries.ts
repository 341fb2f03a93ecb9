import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { awaitAll } from '../../../lib/async/batches.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { MetricSamples } from '../../../lib/telemetry/metrics.ts';
import { SECOND } from '../../../lib/units.ts';
import type { ConfigSource } from '../../config/server-config.ts';
import { ChildSupervisor } from '../child-supervisor.ts';
import type { ClusterMessage, MetricsReply, ProcessCluster } from './cluster.ts';

const METRICS_TIMEOUT_MS = 2 * SECOND;

/**
 * The primary process's handle on its secondaries, the extra processes that serve the cache with `--processes`. One
 * that dies loses only its own connections, and is restarted.
 */
export class SecondaryProcesses {
  readonly #supervisors: ChildSupervisor[];
  #connectionCount = 0;
  #scrapeCount = 0;

  constructor(cluster: ProcessCluster, source: ConfigSource, log: Logger) {
    this.#supervisors = Array.from({ length: cluster.count - 1 }, (_, index) => {
      const ownView: ProcessCluster = { ...cluster, processIndex: index + 1 };
      return new ChildSupervisor({ name: 'server process', settings: { cluster: ownView, source } }, log);
    });
  }

  start(): Promise<void> {
    return awaitAll(this.#supervisors.map((supervisor) => supervisor.start()));
  }

  /**
   * Hands a new connection to the next process in turn. Returns false if the primary must serve it, because the turn is
   * its own or that secondary is down. `channelIndex` says which of the config's gRPC listeners accepted it.
   */
  handOff(socket: Socket, channelIndex: number): boolean {
    // The primary's turn is the index just past the end of the array.
    const turn = this.#connectionCount++ % (this.#supervisors.length + 1);
    const child = this.#supervisors[turn]?.process;
    if (!child) return false;
    child.send({ channelIndex } satisfies ClusterMessage, socket, (error) => {
      if (error) socket.destroy();
    });
    return true;
  }

  /** Collects each secondary's metrics. One that does not answer in time contributes none. */
  async collectSamples(): Promise<MetricSamples[]> {
    const children = this.#supervisors.flatMap((supervisor) => supervisor.process ?? []);
    return Promise.all(children.map((child) => requestSamples(child, ++this.#scrapeCount)));
  }

  async stop(graceMs: number): Promise<void> {
    await Promise.all(this.#supervisors.map((supervisor) => supervisor.stop(graceMs)));
  }

  /** Tells the secondaries to stop without waiting for their calls in progress. */
  abortDrain(): void {
    for (const supervisor of this.#supervisors) supervisor.interrupt();
  }
}

function requestSamples(child: ChildProcess, scrapeId: number): Promise<MetricSamples> {
  return new Promise((resolve) => {
    const finish = (samples: MetricSamples): void => {
      clearTimeout(timer);
      child.off('message', onMessage);
      resolve(samples);
    };
    const onMessage = (reply: MetricsReply): void => {
      if (reply.scrapeId === scrapeId) finish(reply.samples);
    };
    const timer = setTimeout(() => finish([]), METRICS_TIMEOUT_MS);
    // An error in sending is ignored, since the timer then ends the wait.
    child.on('message', onMessage).send({ scrapeId } satisfies ClusterMessage, () => {});
  });
}
