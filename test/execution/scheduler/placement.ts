import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { expect } from 'vitest';
import { GiB, SECOND } from '../../../src/lib/units.ts';
import { ActionSchema } from '../../../src/protocol/proto/reapi.ts';
import { TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';

/** Starts a server with a manual clock, for tests of which bot gets which job. Each job is known by a name. */
export async function setUpPlacement(testServer, limit) {
  const clock = new ManualClock();
  const server = await testServer({ clock, limit: { idleTransfer: NEVER, sessionTimeout: NEVER, ...limit } });
  const { client } = server;
  return {
    ...server,
    clock,
    async submit(name, spec, request) {
      return client.start(await client.action({ ...spec, salt: Buffer.from(name), doNotCache: true }), request);
    },
    join(slots, memory = 8 * GiB, id = undefined) {
      const configs = { capacity: String(slots), 'kiln.memory-bytes': String(memory), 'kiln.hold-updates': 'true' };
      return TestBot.join(client, { id, configs });
    },
    /** Waits for long polls to block. Each sets a timer for 80% of the five minutes that a poll may last. */
    waitForPolls: (polls) => expect.poll(() => clock.timersBetween(239 * SECOND, 241 * SECOND)).toBe(polls),
  };
}

/** Returns the names of the jobs that a reply offers. */
export function getOfferedNames({ leases }) {
  return leases.flatMap(({ payload }) =>
    payload ? Buffer.from(anyUnpack(payload, ActionSchema).salt).toString() : [],
  );
}
