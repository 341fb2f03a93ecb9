import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { KILN } from '../../support/processes.ts';
import { failIfHung } from './waiting.ts';

const KEPT_LINES = 30;

/** A `kiln` command that is started again whenever it ends, as by a service manager. An end that nobody asked for is a violation. */
export class Supervised {
  /** Each is told every line of its log. */
  listeners = [];
  #run;
  #argv;
  #mayRefuseToStart;
  #child;
  #isExitExpected = false;
  #isClosing = false;
  #lastLines = [];
  #supervision;
  #up;
  #nowUp;

  /** `mayRefuseToStart` matches the errors with which it may end before it is ready. */
  constructor(run, name, args, { mayRefuseToStart } = {}) {
    this.name = name;
    this.#run = run;
    this.#argv = [...KILN, ...args.map(String), '--json'];
    this.#mayRefuseToStart = mayRefuseToStart;
    this.#expectStart();
    this.#supervision = this.#supervise();
    run.scope.defer(() => this.close());
  }

  get pid() {
    return this.#child.pid;
  }

  up() {
    return failIfHung(`the start of the ${this.name}`, this.#up);
  }

  /** Resolves when its successor is ready. */
  async end(signal) {
    await this.up();
    this.#isExitExpected = true;
    this.#expectStart();
    this.#child.kill(signal);
    await this.up();
  }

  async whileFrozen(step) {
    await this.up();
    this.#child.kill('SIGSTOP');
    try {
      while (!/\) T /.test(readFileSync(`/proc/${this.pid}/stat`, 'utf8'))) await setTimeout(5);
      return await step();
    } finally {
      this.#child.kill('SIGCONT');
    }
  }

  /** Stops it for good, and in good order. */
  async close() {
    this.#isClosing = true;
    this.#child.kill('SIGTERM');
    await failIfHung(`the stop of the ${this.name}`, this.#supervision).finally(() => this.#child.kill('SIGKILL'));
  }

  #expectStart() {
    if (!this.#nowUp) this.#up = new Promise((resolve) => (this.#nowUp = resolve));
  }

  async #supervise() {
    const { report, env } = this.#run;
    while (!this.#isClosing) {
      const [program, ...args] = this.#argv;
      const child = spawn(program, args, { env, cwd: '/', stdio: ['ignore', 'pipe', 'pipe'] });
      [this.#child, this.#isExitExpected, this.#lastLines] = [child, false, []];
      let wasUp = false;
      child.stdout.once('data', () => {
        wasUp = true;
        this.#nowUp();
        this.#nowUp = undefined;
      });
      createInterface(child.stderr).on('line', (line) => this.#hear(line));
      const [code, signal] = await once(child, 'exit');
      const wasAsked = this.#isExitExpected || this.#isClosing;
      if (wasAsked && (code === 0 || signal === 'SIGKILL')) continue;
      this.#expectStart();
      await setTimeout(300);
      const log = this.#lastLines.join('\n');
      if (!wasUp && this.#mayRefuseToStart?.test(log))
        report.count('processes', `starts of a ${this.name} that were refused`);
      else report.violation(`the ${this.name} ended with ${signal ?? code}:\n${log}`);
    }
  }

  #hear(line) {
    this.#lastLines = [...this.#lastLines.slice(1 - KEPT_LINES), line];
    if (process.env.KILN_FAULT_LOG) appendFileSync(process.env.KILN_FAULT_LOG, `${this.name}: ${line}\n`);
    if (/^\(node:\d+\) /.test(line)) this.#run.report.violation(`the ${this.name} printed: ${line}`);
    for (const listener of this.listeners) listener(line);
  }
}
