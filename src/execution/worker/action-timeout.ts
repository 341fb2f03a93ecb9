import type { Clock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration } from '../../lib/units.ts';
import type { ActionResult } from '../../protocol/proto/reapi.ts';

const SIGTERM_EXIT_CODE = 128 + 15;

/** Times a running command. Disposing of it stops the timer. */
export class ActionTimeout implements Disposable {
  /** Aborts at the timeout, when the command should get SIGTERM. */
  readonly terminate: AbortSignal;
  /** Aborts after the grace period, when the command should get SIGKILL. */
  readonly kill: AbortSignal;
  readonly #timeoutMs: number;
  #cancelTimer: () => void;

  constructor(clock: Clock, { timeoutMs, graceMs }: { timeoutMs: number; graceMs: number }) {
    const terminate = new AbortController();
    const kill = new AbortController();
    this.terminate = terminate.signal;
    this.kill = kill.signal;
    this.#timeoutMs = timeoutMs;
    this.#cancelTimer = clock.after(timeoutMs, () => {
      this.#cancelTimer = clock.after(graceMs, () => kill.abort());
      terminate.abort();
    });
  }

  /** Marks the result of a command that timed out as a failure, and returns the error to report with it. */
  failResult(result: ActionResult): KilnError {
    // A command may handle SIGTERM and exit with 0, and some clients look only at the exit code.
    result.exitCode ||= SIGTERM_EXIT_CODE;
    return new KilnError(
      Code.DEADLINE_EXCEEDED,
      `the action was killed at its timeout of ${formatDuration(this.#timeoutMs)} ` +
        `(give the action a longer one, up to the server's --limit action-timeout=DURATION)`,
    );
  }

  [Symbol.dispose](): void {
    this.#cancelTimer();
  }
}
