import { expect, test } from 'vitest';
import { readConfig } from '../../../src/app/config/config-file.ts';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { GiB } from '../../../src/lib/units.ts';
import { TestBot } from '../../support/bot.ts';
import { request, scrape } from '../../support/http.ts';
import { memoryDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { startPostgres } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';

const POOLS = 'autoscaled-pools: {workers: [default, GPU], runners: [workflows]}';
const formatConfig = () =>
  formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir: memoryDir() });

/** Returns the values of `kiln_slots_wanted`, by the name of the pool. */
async function readWanted(server) {
  const samples = Object.entries(await scrape(server)).filter(([name]) => name.startsWith('kiln_slots_wanted'));
  return Object.fromEntries(samples.map(([name, slots]) => [/worker_pool="(\w+)"/.exec(name)[1], slots]));
}

async function checkWantedSlots(config) {
  const server = await testServer({ config: config.replace('fixed-fleet: true', POOLS) });
  const { client } = server;
  const submit = async (platform) => client.start(await client.action({ platform }));
  expect(await readWanted(server)).toEqual({ default: 0, GPU: 0, workflows: 0 });
  expect(server.bazelrc).toContain(`build --remote_executor=${server.grpcUrl}`);

  // No pool has a worker. A pool that the config does not name gets no series.
  await submit({ pool: 'gpu', EstimatedCPU: '3' });
  for (const platform of [
    { Pool: 'gpu', typo: 'x' },
    { Pool: 'gpu', typo: 'x' },
    {},
    { Pool: 'default' },
    { Pool: 'other' },
  ]) {
    await submit(platform);
  }
  const body = JSON.stringify({ steps: [{ run: ':' }], skip_auto_checkout: true, wait_until: 'QUEUED' });
  await request(`${server.httpUrl}/api/v1/Run`, { method: 'POST', body });
  expect(await readWanted(server)).toEqual({ default: 2, GPU: 5, workflows: 1 });

  // The job that runs still counts. Those that the pool's worker does not fit no longer do.
  const bot = await TestBot.join(client, {
    properties: { Pool: 'gpu', 'kiln.reserved': 'true' },
    configs: { capacity: '4', 'kiln.memory-bytes': String(GiB) },
  });
  const lease = await bot.take();
  expect(await readWanted(server)).toEqual({ default: 2, GPU: 3, workflows: 1 });
  await bot.finish(lease);
  expect(await readWanted(server)).toEqual({ default: 2, GPU: 1, workflows: 1 });
}

test("kiln_slots_wanted follows each pool's queued and running jobs", () => checkWantedSlots(formatConfig()));

describeWith(['PostgreSQL'], 'on PostgreSQL', () => {
  test('kiln_slots_wanted is the same', async () => {
    const url = await (await startPostgres(thisTest)).newDatabase();
    await checkWantedSlots(formatConfig().replace(/connection-string: .*/g, `connection-string: "${url}"`));
  });
});

test('a fixed fleet cannot have autoscaled pools', () => {
  expect(readConfig(`${formatConfig()}${POOLS}`).problems).toMatchObject([
    { message: expect.stringContaining('remove fixed-fleet') },
  ]);
});
