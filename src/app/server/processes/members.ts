import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { allEnded } from '../../../lib/async/batches.ts';
import type { Logger } from '../../../lib/telemetry/log.ts';
import type { Samples } from '../../../lib/telemetry/metrics.ts';
import { SECOND } from '../../../lib/units.ts';
import type { ConfigSource } from '../../config/server-config.ts';
import { BuiltInWorker } from '../built-in-worker.ts';
import type { Errand, Team } from './team.ts';

const METRICS_TIMEOUT = 2 * SECOND;

/** The first process's hold on the others. One that dies is replaced, and takes only its own connections with it. */
export class Members {
  readonly #members: BuiltInWorker[];
  #turn = 0;
  #scrapes = 0;

  constructor(team: Team, source: ConfigSource, log: Logger) {
    this.#members = Array.from({ length: team.count - 1 }, (_, index) => {
      const settings = { team: { ...team, place: index + 1 }, source };
      return new BuiltInWorker({ name: 'server process', settings }, log);
    });
  }

  start(): Promise<void> {
    return allEnded(this.#members.map((member) => member.start()));
  }

  /** Returns false when it is this process's turn. */
  take(socket: Socket, channel: number): boolean {
    const child = this.#members[this.#turn++ % (this.#members.length + 1)]?.process;
    child?.send({ connectionOn: channel } satisfies Errand, socket, (error) => error && socket.destroy());
    return child !== undefined;
  }

  /** Of those that answer in time. */
  async samples(): Promise<Samples[]> {
    const children = this.#members.flatMap((member) => member.process ?? []);
    return Promise.all(children.map((child) => samplesOf(child, ++this.#scrapes)));
  }

  async stop(graceMs: number): Promise<void> {
    await Promise.all(this.#members.map((member) => member.stop(graceMs)));
  }

  hurry(): void {
    for (const member of this.#members) member.interrupt();
  }
}

function samplesOf(child: ChildProcess, scrape: number): Promise<Samples> {
  return new Promise((resolve) => {
    const finish = (samples: Samples): void => {
      clearTimeout(timer);
      child.off('message', listen);
      resolve(samples);
    };
    const listen = (answer: { metricsFor?: number; samples: Samples }): void =>
      void (answer.metricsFor === scrape && finish(answer.samples));
    const timer = setTimeout(finish, METRICS_TIMEOUT, []);
    child.on('message', listen).send({ metricsFor: scrape } satisfies Errand, () => {});
  });
}
