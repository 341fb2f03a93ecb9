import {
  ACCEPTS_UNTRUSTED_RUNS,
  DEFAULT_RUNNER_POOL,
  HAS_CONTAINERS,
  ISOLATES_SECRETS,
} from '../../src/ci/run-settings.ts';
import { getHostProperties } from '../../src/execution/worker/host-properties.ts';
import { RUNNER_PROPERTY } from '../../src/protocol/platform.ts';
import { Runners } from '../../src/protocol/proto/runs.ts';
import { TestBot } from '../support/bot.ts';

const [POOL_PROPERTY, DEFAULT_POOL] = DEFAULT_RUNNER_POOL;

/** Joins as a runner would, and begins the run that is waiting for its pool. */
export async function beginRun(client, { pool = DEFAULT_POOL, snapshotKind } = {}) {
  const offered = [
    ...getHostProperties([]),
    RUNNER_PROPERTY,
    [POOL_PROPERTY, pool],
    HAS_CONTAINERS,
    ACCEPTS_UNTRUSTED_RUNS,
    ISOLATES_SECRETS,
  ];
  const values = (wanted) => offered.filter(([name]) => name === wanted).map(([, value]) => value);
  const bot = await TestBot.join(client, {
    id: 'runner',
    properties: Object.fromEntries(offered.map(([name]) => [name, values(name)])),
  });
  const lease = await bot.take();
  return { bot, lease, assignment: await client.call(Runners.method.beginRun, { leaseId: lease.id, snapshotKind }) };
}
