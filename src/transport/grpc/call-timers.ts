import { StallTimer } from '../../lib/async/stall-timer.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration } from '../../lib/units.ts';

/** Most calls end within this time, and never get a timer. A shorter deadline is enforced this late at most. */
const SWEEP_INTERVAL = 25;

export interface StallLimit {
  /** How long a caller may leave a stream waiting, for its next message or for room to send one. */
  readonly stallTimeoutMs: number;
  readonly clock: Clock;
}

export interface TimedCall {
  /** Milliseconds since the Unix epoch; infinite if the caller set none. */
  readonly deadline: number;
  onDeadline(error: KilnError): void;
  onStall(error: KilnError): void;
}

/** The timers of a call that has outlasted a sweep. It may wait to receive and to send at once, so each has its own. */
export class CallTimers implements Disposable {
  readonly receiving: StallTimer;
  readonly sending: StallTimer;
  readonly #cancelDeadline: (() => void) | undefined;

  constructor(call: TimedCall, { clock, stallTimeoutMs }: StallLimit) {
    const onStall = (): void => {
      const message = `the call made no progress for ${formatDuration(stallTimeoutMs)} (the limit idle-transfer)`;
      call.onStall(new KilnError(Code.DEADLINE_EXCEEDED, message));
    };
    this.receiving = new StallTimer(clock, stallTimeoutMs, onStall);
    this.sending = new StallTimer(clock, stallTimeoutMs, onStall);
    if (call.deadline === Number.POSITIVE_INFINITY) return;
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

export interface UntimedCall {
  /** Its place among the calls that wait for the next sweep, or -1. */
  sweepIndex: number;
  startTimers(): void;
}

/** The calls that have no timers yet, in no order. Each knows its index, so that removing one needs no search. */
const untimed: UntimedCall[] = [];
let isSweepScheduled = false;

/** Has `startTimers` called at the next sweep, unless `skipSweep` comes first. */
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
