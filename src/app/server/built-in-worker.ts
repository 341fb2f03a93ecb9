import { type ChildProcess, fork } from 'node:child_process';
import { sleep } from '../../lib/async/wakeup.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import { inheritableDescriptors, withholding } from '../../lib/fs/inheritance.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { backoffMs } from '../../transport/client/retry.ts';
import type { Notice, Order, Role } from './worker-process.ts';

const START_TIMEOUT = MINUTE;
const INTERRUPT_TIMEOUT = 10 * SECOND;
const MAX_RESTART_DELAY = 30 * SECOND;

/** Keeps a child process going: a worker or a runner, whose hashing and forking must not stall the server, or one of its team. */
export class BuiltInWorker {
  readonly #role: Role;
  readonly #log: Logger;
  readonly #stopping = new AbortController();
  #child: ChildProcess | undefined;
  #ready = false;
  #exited: Promise<string> = Promise.resolve('');
  #supervision = Promise.resolve();

  constructor(role: Role, log: Logger) {
    this.#role = role;
    this.#log = log;
  }

  /** While it is ready, and is not being stopped. */
  get process(): ChildProcess | undefined {
    return this.#ready && this.#child?.connected && !this.#stopping.signal.aborted ? this.#child : undefined;
  }

  /** Resolves, once the worker has joined the server, to the description of its sandbox. */
  async start(): Promise<string> {
    const description = await this.#launch();
    this.#supervision = this.#supervise();
    return description;
  }

  /** For one that the server is of use without. It is started again until it joins. */
  startBehind(): void {
    const report = (description: string): void =>
      this.#log.info(`the built-in ${this.#role.name} has joined; ${description}`);
    const complain = (error: unknown): void =>
      void (this.#stopping.signal.aborted || this.#log.error(messageOf(error)));
    this.#supervision = this.#launch()
      .then(report, complain)
      .then(() => this.#supervise());
  }

  /** Gives running actions `graceMs` to end. Those that do not are queued again. */
  async stop(graceMs: number): Promise<void> {
    this.#stopping.abort();
    // A runner that is still starting may have mounts to undo.
    if (this.#ready || this.#role.name === 'runner') this.#order('drain');
    else this.#child?.kill('SIGKILL');
    if (!(await settlesWithin(systemClock, graceMs, this.#exited))) this.interrupt();
    if (!(await settlesWithin(systemClock, INTERRUPT_TIMEOUT, this.#exited))) this.#child?.kill('SIGKILL');
    await Promise.all([this.#exited, this.#supervision]);
  }

  /** Cuts a stop's wait for running actions short. */
  interrupt(): void {
    this.#order('interrupt');
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#stopping;
    for (let failures = 0; ; failures++) {
      const startedAt = Date.now();
      const how = await this.#exited;
      if (signal.aborted) return;
      this.#log.error(`the built-in ${this.#role.name} ended with ${how}; starting another`);
      if (Date.now() - startedAt > MINUTE) failures = 0;
      await sleep(systemClock, backoffMs(failures, MAX_RESTART_DELAY), signal);
      if (signal.aborted) return;
      await this.#launch().catch((error) => signal.aborted || this.#log.error(messageOf(error)));
    }
  }

  async #launch(): Promise<string> {
    // In a group of its own, so that Ctrl-C reaches the server alone, which then drains it.
    const child = fork(new URL('worker-process.js', import.meta.url), {
      detached: true,
      execArgv: [],
      stdio: withholding(['ignore', 'ignore', 'inherit', 'ipc'] as const, inheritableDescriptors()),
    });
    this.#child = child;
    this.#ready = false;
    this.#exited = new Promise((resolve) => {
      child.on('error', (error) => resolve(error.message));
      child.once('close', (code, signal) => resolve(signal ?? `exit code ${code}`));
    });
    this.#order({ start: this.#role, logLevel: this.#log.level as LogLevel });
    const first = Promise.race([
      new Promise<Notice>((resolve) => child.once('message', resolve)),
      this.#exited.then((how): Notice => ({ failed: `it ended with ${how}` })),
    ]);
    const notice = (await settlesWithin(systemClock, START_TIMEOUT, first))
      ? await first
      : { failed: 'it did not join' };
    if ('failed' in notice) {
      child.kill('SIGKILL');
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot start the built-in ${this.#role.name}: ${notice.failed}`);
    }
    this.#ready = true;
    return notice.ready;
  }

  /** An order to a process that has just died is lost, and its exit is dealt with elsewhere. */
  #order(order: Order): void {
    if (this.#child?.connected) this.#child.send(order, () => {});
  }
}
