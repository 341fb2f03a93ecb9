import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { awaitAll } from '../../../lib/async/batches.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { MetricSamples } from '../../../lib/telemetry/metrics.ts';
import { SECOND } from '../../../lib/units.ts';
import type { ConfigSource } from '../../config/server-config.ts';
import { ChildSupervisor } from '../child-supervisor.ts';
import type { ClusterMessage, ProcessCluster } from './cluster.ts';

const METRICS_TIMEOUT_MS = 2 * SECOND;

/** The first process's hold on the others. One that dies is replaced, and takes only its own connections with it. */
export class SecondaryProcesses {
  readonly #supervisors: ChildSupervisor[];
  #connectionCount = 0;
  #scrapeCount = 0;

  constructor(cluster: ProcessCluster, source: ConfigSource, log: Logger) {
    this.#supervisors = Array.from({ length: cluster.count - 1 }, (_, index) => {
      const settings = { cluster: { ...cluster, processIndex: index + 1 }, source };
      return new ChildSupervisor({ name: 'server process', settings }, log);
    });
  }

  start(): Promise<void> {
    return awaitAll(this.#supervisors.map((supervisor) => supervisor.start()));
  }

  /** Returns false when it is this process's turn. */
  handOff(socket: Socket, channel: number): boolean {
    const child = this.#supervisors[this.#connectionCount++ % (this.#supervisors.length + 1)]?.process;
    child?.send({ connectionOn: channel } satisfies ClusterMessage, socket, (error) => error && socket.destroy());
    return child !== undefined;
  }

  /** Of those that answer in time. */
  async collectSamples(): Promise<MetricSamples[]> {
    const children = this.#supervisors.flatMap((supervisor) => supervisor.process ?? []);
    return Promise.all(children.map((child) => requestSamples(child, ++this.#scrapeCount)));
  }

  async stop(graceMs: number): Promise<void> {
    await Promise.all(this.#supervisors.map((supervisor) => supervisor.stop(graceMs)));
  }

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
    const onMessage = (reply: { metricsFor?: number; samples: MetricSamples }): void =>
      void (reply.metricsFor === scrapeId && finish(reply.samples));
    const timer = setTimeout(finish, METRICS_TIMEOUT_MS, []);
    child.on('message', onMessage).send({ metricsFor: scrapeId } satisfies ClusterMessage, () => {});
  });
}
