import { setTimeout } from 'node:timers/promises';
import { MINUTE } from '../../../src/lib/units.ts';

/** Far longer than any fault lasts. What takes longer has hung. */
const HANG_TIMEOUT = 2 * MINUTE;

export async function failIfHung(what, promise) {
  const ended = new AbortController();
  const late = setTimeout(HANG_TIMEOUT, undefined, { signal: ended.signal }).then(() => {
    throw new Error(`${what} has hung`);
  });
  return Promise.race([promise, late]).finally(() => ended.abort());
}

/** Tries `step` until it stops throwing, and throws its last error if that never comes. */
export async function eventually(step) {
  for (const deadline = Date.now() + HANG_TIMEOUT; ; await setTimeout(200)) {
    try {
      return await step();
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}
