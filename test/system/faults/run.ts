import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Teardown } from '../../../src/lib/async/teardown.ts';
import { TestClient } from '../../support/client.ts';
import { tempDir } from '../../support/scope.ts';
import { descriptorsOf, expectAtRest, expectNone, tracesOf } from './leftovers.ts';
import { Events } from './loads/events.ts';
import { Jobs } from './loads/jobs.ts';
import { isRetryable } from './loads/refusals.ts';
import { Transfers } from './loads/transfers.ts';
import { SeededRandom } from './random.ts';
import { Report } from './report.ts';
import { eventually, failIfHung } from './waiting.ts';

/**
 * Keeps a deployment busy while it injects the deployment's faults, and then checks what is left.
 *
 * A deployment is one of `deployments/`. A load has a `step`, which resolves to false if it came to nothing. It may have
 * an `audit`, and `recentOutput` to show when a step fails or hangs.
 */
export class FaultRun {
  report = new Report();
  scope = new Teardown();
  #isStopping = false;
  #lanes = [];
  #loads;
  #descriptorsAtStart;

  static async start(scope, openDeployment, seed) {
    const run = new FaultRun(scope, seed);
    await run.#open(openDeployment);
    return run;
  }

  constructor(scope, seed) {
    this.random = new SeededRandom(String(seed));
    /** Holds all that Kiln's processes are given to write in. */
    this.folder = tempDir(scope);
    this.env = { ...process.env, TMPDIR: join(this.folder, 'tmp') };
    mkdirSync(this.env.TMPDIR);
    scope.defer(() => {
      this.#isStopping = true;
      return this.scope[Symbol.asyncDispose]();
    });
  }

  /** Each fault once, in the seed's order, two at a time, and each once work is under way again. Two of one part never overlap. */
  async round(faults = this.deployment.faults) {
    const waiting = this.random.shuffled(faults);
    const busy = new Set();
    const lane = async () => {
      while (waiting.length > 0) {
        const index = waiting.findIndex(({ part }) => !busy.has(part));
        if (index < 0) return;
        const [{ name, part, inject }] = waiting.splice(index, 1);
        const random = this.random.fork(`${name} ${this.report.counts.faults?.[name] ?? 0}`);
        busy.add(part);
        await this.transfers.progress(random.between(10, 50));
        await inject(random);
        this.report.count('faults', name);
        busy.delete(part);
      }
    };
    await Promise.all([lane(), lane()]);
  }

  /** Stops the loads, and has each show that it works again and that nothing is lost. */
  async audit() {
    this.#isStopping = true;
    await Promise.all(this.#lanes);
    await Promise.all(this.#loads.map((load) => this.#check(() => this.#recover(load))));
    for (const load of this.#loads) await this.#check(() => load.audit?.(this.random.fork('audit')));
  }

  /** Stops every process, and looks for what they have left. */
  async close() {
    const { deployment } = this;
    // Shut, since Bazel would connect again at once.
    for (const link of deployment.links) Object.assign(link, { isShut: true }).cut();
    await this.#check(() => eventually(() => this.#expectRest()));
    for (const link of deployment.links) link.isShut = false;
    for (const part of deployment.processes.toReversed()) await part.close();
    await this.#check(() => deployment.inspect());
    await this.scope[Symbol.asyncDispose]();
    await this.#check(() => eventually(() => expectNone('is left', tracesOf(this.folder))));
    await this.#check(() => expectNone('is left in the temporary folder', readdirSync(this.env.TMPDIR)));
  }

  async #open(openDeployment) {
    const { scope } = this;
    this.transfers = new Transfers(this);
    this.deployment = await openDeployment(this);
    await Promise.all(this.deployment.processes.map((part) => part.up()));
    this.#descriptorsAtStart = this.deployment.processes.map(({ pid }) => descriptorsOf(pid));
    this.client = new TestClient(this.deployment.grpcUrl, { scope });
    this.retryingClient = new TestClient(this.deployment.grpcUrl, { scope, retries: 200 });
    const more = await Promise.all((this.deployment.moreLoads ?? []).map((open) => open(this)));
    this.#loads = [this.transfers, new Jobs(this), new Events(this), ...more];
    for (const load of this.#loads)
      for (let lane = 0; lane < load.lanes; lane++)
        this.#lanes.push(this.#keepBusy(load, this.random.fork(`${load.name} ${lane}`)));
  }

  async #keepBusy(load, random) {
    while (!this.#isStopping) {
      await failIfHung(`a step of ${load.name}`, load.step(random)).catch((error) => {
        if (isRetryable(error)) this.report.count('told to try again', load.name);
        else this.report.violation(`${load.name}: ${error.code} ${error.stack}\n${load.recentOutput?.() ?? ''}`);
      });
      await setTimeout(load.pauseMs);
    }
  }

  #recover(load) {
    const random = this.random.fork(`${load.name} again`);
    return eventually(async () => {
      if ((await load.step(random)) === false) throw new Error(`${load.name} did not work again after the faults`);
    });
  }

  #expectRest() {
    for (const [index, part] of this.deployment.processes.entries())
      expectAtRest(part, this.#descriptorsAtStart[index]);
  }

  async #check(step) {
    try {
      await step();
    } catch (error) {
      this.report.violation(error.stack);
    }
  }
}
