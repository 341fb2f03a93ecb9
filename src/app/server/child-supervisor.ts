import { type ChildProcess, fork } from 'node:child_process';
import { sleep } from '../../lib/async/notifier.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { listInheritableDescriptors, maskDescriptors } from '../../lib/fs/inherited-descriptors.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { computeBackoffMs } from '../../transport/client/retry.ts';
import type { ChildMessage, ChildRole, ParentMessage } from './worker-process.ts';

const START_TIMEOUT_MS = MINUTE;
const INTERRUPT_TIMEOUT_MS = 10 * SECOND;
const MAX_RESTART_DELAY_MS = 30 * SECOND;

/** Keeps a child process going: a worker or a runner, whose hashing and forking must not stall the server, or one of its team. */
export class ChildSupervisor {
  readonly #role: ChildRole;
  readonly #log: Logger;
  readonly #stopping = new AbortController();
  #child: ChildProcess | undefined;
  #ready = false;
  #exited: Promise<string> = Promise.resolve('');
  #supervision = Promise.resolve();

  constructor(role: ChildRole, log: Logger) {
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
  startInBackground(): void {
    const logReady = (description: string): void =>
      this.#log.info(`the built-in ${this.#role.name} has joined; ${description}`);
    const logFailure = (error: unknown): void =>
      void (this.#stopping.signal.aborted || this.#log.error(errorMessage(error)));
    this.#supervision = this.#launch()
      .then(logReady, logFailure)
      .then(() => this.#supervise());
  }

  /** Gives running actions `graceMs` to end. Those that do not are queued again. */
  async stop(graceMs: number): Promise<void> {
    this.#stopping.abort();
    // A runner that is still starting may have mounts to undo.
    if (this.#ready || this.#role.name === 'runner') this.#send('drain');
    else this.#child?.kill('SIGKILL');
    if (!(await settlesWithin(systemClock, graceMs, this.#exited))) this.interrupt();
    if (!(await settlesWithin(systemClock, INTERRUPT_TIMEOUT_MS, this.#exited))) this.#child?.kill('SIGKILL');
    await Promise.all([this.#exited, this.#supervision]);
  }

  /** Cuts a stop's wait for running actions short. */
  interrupt(): void {
    this.#send('interrupt');
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#stopping;
    for (let failures = 0; ; failures++) {
      const startedAt = Date.now();
      const exitReason = await this.#exited;
      if (signal.aborted) return;
      this.#log.error(`the built-in ${this.#role.name} ended with ${exitReason}; starting another`);
      if (Date.now() - startedAt > MINUTE) failures = 0;
      await sleep(systemClock, computeBackoffMs(failures, MAX_RESTART_DELAY_MS), signal);
      if (signal.aborted) return;
      await this.#launch().catch((error) => signal.aborted || this.#log.error(errorMessage(error)));
    }
  }

  async #launch(): Promise<string> {
    // In a group of its own, so that Ctrl-C reaches the server alone, which then drains it.
    const child = fork(new URL('worker-process.js', import.meta.url), {
      detached: true,
      execArgv: [],
      stdio: maskDescriptors(['ignore', 'ignore', 'inherit', 'ipc'] as const, listInheritableDescriptors()),
    });
    this.#child = child;
    this.#ready = false;
    this.#exited = new Promise((resolve) => {
      child.on('error', (error) => resolve(error.message));
      child.once('close', (code, signal) => resolve(signal ?? `exit code ${code}`));
    });
    this.#send({ start: this.#role, logLevel: this.#log.level as LogLevel });
    const firstMessage = Promise.race([
      new Promise<ChildMessage>((resolve) => child.once('message', resolve)),
      this.#exited.then((exitReason): ChildMessage => ({ failed: `it ended with ${exitReason}` })),
    ]);
    const reply = (await settlesWithin(systemClock, START_TIMEOUT_MS, firstMessage))
      ? await firstMessage
      : { failed: 'it did not join' };
    if ('failed' in reply) {
      child.kill('SIGKILL');
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot start the built-in ${this.#role.name}: ${reply.failed}`);
    }
    this.#ready = true;
    return reply.ready;
  }

  /** An order to a process that has just died is lost, and its exit is dealt with elsewhere. */
  #send(message: ParentMessage): void {
    if (this.#child?.connected) this.#child.send(message, () => {});
  }
}
