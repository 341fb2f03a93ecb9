import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { forEachConcurrently } from '../../../../src/lib/async/batches.ts';
import { Teardown } from '../../../../src/lib/async/teardown.ts';
import { END, EventStream, finished, printed, started } from '../../../support/build-events.ts';
import { api, apiRequest } from '../../../support/builds.ts';
import { eventually } from '../waiting.ts';
import { accepted, isRetryable } from './refusals.ts';

/** Sends builds' events as Bazel does, going on from the first that was not acknowledged, and checks that each is kept once. */
export class Events {
  name = 'build events';
  lanes = 1;
  pauseMs = 200;
  /** The log of each build, by its id. */
  #logs = new Map();
  #run;

  constructor(run) {
    this.#run = run;
  }

  async step(random) {
    const id = randomUUID();
    const lines = Array.from({ length: random.between(1, 10) }, (_, index) => `Line ${index} of ${id}\n`);
    const events = [started(), ...lines.map(printed), finished(), END];
    let sent = 0;
    await eventually(async () => {
      await using scope = new Teardown();
      const stream = new EventStream(this.#run.deployment, id, { scope });
      stream.next = sent + 1;
      try {
        for (; sent < events.length && (await stream.send([events[sent]]))[0] === sent + 1; sent++)
          await setTimeout(50);
      } catch (error) {
        if (!isRetryable(error)) this.#run.report.violation(`event ${sent + 1} of ${id} was refused: ${error.message}`);
        throw error;
      }
      if (sent < events.length) throw new Error(`event ${sent + 1} of ${id} was not acknowledged`);
    });
    this.#logs.set(id, lines.join(''));
  }

  async audit() {
    const { deployment, report } = this.#run;
    await forEachConcurrently(this.#logs, 4, ([id, log]) =>
      eventually(async () => {
        const [{ state }, { text }] = [
          await api(deployment, `/builds/${id}`),
          accepted(await apiRequest(deployment, `/builds/${id}/log`)),
        ];
        if (state === 'succeeded' && text === log) report.count('build events', 'builds that were kept whole');
        else report.violation(`build ${id} is ${state}, with the log ${JSON.stringify(text)}`);
      }),
    );
  }
}
