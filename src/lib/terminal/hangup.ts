import { closeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { SECOND } from '../units.ts';

/** A terminal's SIGHUP may come a little before it closes or, if a shell passes it on, a little after. */
const HANGUP_WINDOW_MS = 5 * SECOND;
const POLL_INTERVAL_MS = SECOND / 2;

/**
 * Tells the SIGHUP of a closed terminal from one that asks for a reload, and calls `onHangup` for the former. A process
 * under `nohup` has no terminal to lose. One that was disowned loses its terminal with no signal, so a later SIGHUP is
 * a request to reload.
 */
export function watchForTerminalHangup(onHangup: () => void): void {
  const descriptors = listTerminalDescriptors();
  if (descriptors.length === 0) return;
  let signalledAt = Number.NEGATIVE_INFINITY;
  let closedAt = Number.POSITIVE_INFINITY;
  const check = (): void => {
    if (closedAt === Number.POSITIVE_INFINITY && !descriptors.every(isatty)) {
      closedAt = performance.now();
      clearInterval(poll);
    }
    if (Math.abs(closedAt - signalledAt) > HANGUP_WINDOW_MS) return;
    process.off('SIGHUP', onSignal);
    onHangup();
  };
  const onSignal = (): void => {
    signalledAt = performance.now();
    check();
  };
  const poll = setInterval(check, POLL_INTERVAL_MS).unref();
  process.on('SIGHUP', onSignal);
}

/** At exit Node restores its terminal's settings, and aborts if the terminal has closed. It skips a closed descriptor. */
export function allowExitWithoutTerminal(): void {
  const descriptors = listTerminalDescriptors();
  process.once('exit', () => {
    for (const descriptor of descriptors) if (!isatty(descriptor)) closeSync(descriptor);
  });
}

/** A descriptor stops being a terminal when the terminal hangs up. */
function listTerminalDescriptors(): number[] {
  return [0, 1, 2].filter(isatty);
}
