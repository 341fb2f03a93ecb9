import { randomUUID } from 'node:crypto';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { expect } from 'vitest';
import { DAY, GiB, SECOND } from '../../../src/lib/units.ts';
import { ActionSchema } from '../../../src/protocol/proto/reapi.ts';
import { TestBot } from '../../support/bot.ts';
import { ManualClock, NEVER } from '../../support/clock.ts';

/** Starts a server with a manual clock, on which no session expires. */
export async function startPlacementServer(testServer, { scope, limit } = {}) {
  const clock = new ManualClock();
  const server = await testServer({ scope, clock, limit: { idleTransfer: DAY, sessionTimeout: NEVER, ...limit } });
  return { ...server, clock };
}

/** Returns helpers for a test of which bot gets which job. Its jobs and bots have a `platform` that no other test has. */
export function connectPlacement({ connect, clock, httpUrl }) {
  const client = connect();
  const platform = { test: randomUUID() };
  return {
    client,
    clock,
    httpUrl,
    platform,
    async submit(name, spec = {}, request = {}) {
      const fields = {
        ...spec,
        platform: { ...platform, ...spec.platform },
        salt: Buffer.from(name),
        doNotCache: true,
      };
      return client.start(await client.action(fields), request);
    },
    join(slots, memory = 8 * GiB) {
      const configs = { capacity: String(slots), 'kiln.memory-bytes': String(memory), 'kiln.hold-updates': 'true' };
      return TestBot.join(client, { configs, properties: platform });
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
