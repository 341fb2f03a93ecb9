import { StallTimer } from '../../lib/async/stall-timer.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration } from '../../lib/units.ts';

/*
 * Enforces the deadlines and stall timeouts of calls. Most calls end within milliseconds, so a call does not get timers
 * when it starts. It joins a list instead, and a periodic sweep starts timers for the calls that are still running.
 */

/** The time between sweeps, in milliseconds. A deadline shorter than this may be enforced this much too late. */
const SWEEP_INTERVAL = 25;

export interface StallLimit {
  /** How long the server waits for a client to send its next message, or to read a response. */
  readonly stallTimeoutMs: number;
  /** Whether the timeout is a service's own, which `--limit idle-transfer` does not change. */
  readonly isStallTimeoutFixed: boolean;
  readonly clock: Clock;
}

/** The part of a call that its timers use. */
export interface TimedCall {
  /** The deadline in milliseconds since the Unix epoch. It is infinite if the client set none. */
  readonly deadline: number;
  onDeadline(error: KilnError): void;
  onStall(error: KilnError): void;
}

/** The timers of one call. A call can wait to receive and to send at once, so each direction has a stall timer. */
export class CallTimers implements Disposable {
  readonly receiving: StallTimer;
  readonly sending: StallTimer;
  readonly #cancelDeadline: (() => void) | undefined;

  constructor(call: TimedCall, { clock, stallTimeoutMs, isStallTimeoutFixed }: StallLimit) {
    const onStall = (): void => {
      const hint = isStallTimeoutFixed ? ', and is fixed' : ' (raise it with --limit idle-transfer=DURATION)';
      const message = `the call made no progress for ${formatDuration(stallTimeoutMs)}, which is the limit${hint}`;
      call.onStall(new KilnError(Code.DEADLINE_EXCEEDED, message));
    };
    this.receiving = new StallTimer(clock, stallTimeoutMs, onStall);
    this.sending = new StallTimer(clock, stallTimeoutMs, onStall);
    if (call.deadline === Number.POSITIVE_INFINITY) return;
    // The deadline is a real time, so its timer uses the system clock. `clock` times only the stalls.
    this.#cancelDeadline = systemClock.after(Math.max(0, call.deadline - Date.now()), () =>
      call.onDeadline(new KilnError(Code.DEADLINE_EXCEEDED, "the call's deadline has passed")),
    );
  }

  [Symbol.dispose](): void {
    this.#cancelDeadline?.();
    this.receiving[Symbol.dispose]();
    this.sending[Symbol.dispose]();
  }
}

/** A call that has no timers yet. */
export interface UntimedCall {
  /** The call's index in the list for the next sweep, or -1 if it is not in the list. */
  sweepIndex: number;
  startTimers(): void;
}

/** The calls that wait for the next sweep, unordered. Each knows its index, so that removing one needs no search. */
const untimed: UntimedCall[] = [];
let isSweepScheduled = false;

/** Arranges for the next sweep to call `startTimers`, unless `removeFromSweep` is called first. */
export function addToSweep(call: UntimedCall): void {
  call.sweepIndex = untimed.push(call) - 1;
  if (isSweepScheduled) return;
  isSweepScheduled = true;
  setTimeout(sweep, SWEEP_INTERVAL).unref();
}

export function removeFromSweep(call: UntimedCall): void {
  if (call.sweepIndex < 0) return;
  const last = untimed.pop() as UntimedCall;
  if (last !== call) {
    untimed[call.sweepIndex] = last;
    last.sweepIndex = call.sweepIndex;
  }
  call.sweepIndex = -1;
}

function sweep(): void {
  isSweepScheduled = false;
  for (const call of untimed.splice(0)) {
    call.sweepIndex = -1;
    call.startTimers();
  }
}
