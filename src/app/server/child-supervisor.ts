import { type ChildProcess, fork } from 'node:child_process';
import { sleep } from '../../lib/async/notifier.ts';
import { settlesWithin, systemClock } from '../../lib/clock.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { listInheritableDescriptors, maskDescriptors } from '../../lib/fs/inherited-descriptors.ts';
import { onReloadRequest } from '../../lib/fs/reloadable.ts';
import type { LogLevel } from '../../lib/telemetry/levels.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { formatDuration, MINUTE, SECOND } from '../../lib/units.ts';
import { computeBackoffMs } from '../../transport/client/retry.ts';
import type { ChildMessage, ChildRole, ParentMessage } from './child-main.ts';

const START_TIMEOUT_MS = MINUTE;
const INTERRUPT_TIMEOUT_MS = 10 * SECOND;
const MAX_RESTART_DELAY_MS = 30 * SECOND;

/**
 * Runs a child process, and restarts it with backoff whenever it exits. The child is one of the extra server processes
 * of `--processes`, or the built-in worker or CI runner. Those two get their own processes so that their hashing and
 * forking cannot stall the server.
 */
export class ChildSupervisor {
  readonly #role: ChildRole;
  readonly #log: Logger;
  readonly #stopping = new AbortController();
  #child: ChildProcess | undefined;
  #ready = false;
  /** Resolves to a description of how the current child exited. */
  #exited: Promise<string> = Promise.resolve('');
  #supervision = Promise.resolve();

  constructor(role: ChildRole, log: Logger) {
    this.#role = role;
    this.#log = log;
  }

  /** The child process, but only while it is ready and is not being stopped. */
  get process(): ChildProcess | undefined {
    return this.#ready && this.#child?.connected && !this.#stopping.signal.aborted ? this.#child : undefined;
  }

  /** Resolves to the child's description, such as a worker's sandbox, once it is ready. Rejects if it cannot start. */
  async start(): Promise<string> {
    const description = await this.#launch();
    this.#supervision = this.#supervise();
    return description;
  }

  /** Starts a child that the server can run without. A failure to start is logged and retried. */
  startInBackground(): void {
    const logReady = (description: string): void =>
      this.#log.info(`the built-in ${this.#role.name} has joined; ${description}`);
    this.#supervision = this.#launch()
      .then(logReady, (error) => this.#logLaunchFailure(error))
      .then(() => this.#supervise());
  }

  /** Gives running actions `graceMs` to finish, and then interrupts them, which queues them again. */
  async stop(graceMs: number): Promise<void> {
    this.#stopping.abort();
    // A runner is always asked to stop first, since even one that is still starting may have file systems to unmount.
    if (this.#ready || this.#role.name === 'runner') this.#send('drain');
    else this.#child?.kill('SIGKILL');
    if (!(await settlesWithin(systemClock, graceMs, this.#exited))) this.interrupt();
    if (!(await settlesWithin(systemClock, INTERRUPT_TIMEOUT_MS, this.#exited))) this.#child?.kill('SIGKILL');
    await Promise.all([this.#exited, this.#supervision]);
  }

  /** Tells the child to stop without waiting for its running actions. */
  interrupt(): void {
    this.#send('interrupt');
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#stopping;
    using _reloads = onReloadRequest(() => this.#send('reload'));
    for (let failures = 0; ; failures++) {
      const startedAt = Date.now();
      const exitReason = await this.#exited;
      if (signal.aborted) return;
      this.#log.error(`the built-in ${this.#role.name} ended with ${exitReason}; starting another`);
      // A child that stayed up for a while resets the backoff.
      if (Date.now() - startedAt > MINUTE) failures = 0;
      await sleep(systemClock, computeBackoffMs(failures, MAX_RESTART_DELAY_MS), signal);
      if (signal.aborted) return;
      await this.#launch().catch((error) => this.#logLaunchFailure(error));
    }
  }

  #logLaunchFailure(error: unknown): void {
    if (!this.#stopping.signal.aborted) this.#log.error(errorMessage(error));
  }

  async #launch(): Promise<string> {
    // The child gets its own process group, so that Ctrl-C reaches only the server, which then drains the child.
    const child = fork(new URL('child-main.js', import.meta.url), {
      detached: true,
      // The child gets none of this process's Node flags, and /dev/null in place of any descriptor that would leak.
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
      : { failed: `it was not ready within ${formatDuration(START_TIMEOUT_MS)}` };
    if ('failed' in reply) {
      child.kill('SIGKILL');
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot start the built-in ${this.#role.name}: ${reply.failed}`);
    }
    this.#ready = true;
    return reply.ready;
  }

  /** Errors are ignored: a message to a child that has just died is lost, and `#exited` reports the exit. */
  #send(message: ParentMessage): void {
    if (this.#child?.connected) this.#child.send(message, () => {});
  }
}
