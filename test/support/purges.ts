import { expect } from 'vitest';
import { Code } from '../../src/lib/errors.ts';
import { MINUTE } from '../../src/lib/units.ts';
import { Builds } from '../../src/protocol/proto/builds.ts';

const CHECK_INTERVAL = 3 * MINUTE;

export const purge = (client, kind, value) => client.call(Builds.method.purge, { kind, value });
export const undoPurge = (client, request) => client.call(Builds.method.undoPurge, request);

/** Whether each action's result is served. A failure that is not a miss is thrown. */
export const areServed = (client, ...actions) =>
  Promise.all(
    actions.map((action) =>
      client.cached(action).then(Boolean, (error) => (error.code === Code.NOT_FOUND ? false : Promise.reject(error))),
    ),
  );

/** Every purge, oldest first. */
export const allPurges = async (client) =>
  (await client.call(Builds.method.listPurges, { state: 'all' })).purges.reverse();

/** Lets the one server that uses `clock` scan its caches twice, which is enough to end a purge, and lists the purges. */
export async function scanTwice(client, clock) {
  for (let round = 0; round < 2; round++) {
    clock.advance(CHECK_INTERVAL);
    await expect.poll(() => clock.timersBetween(CHECK_INTERVAL, CHECK_INTERVAL), { interval: 5 }).toBe(1);
  }
  return allPurges(client);
}
