import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { KiB, MINUTE, MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { ManualClock } from '../../support/clock.ts';
import { request, scrape } from '../../support/http.ts';
import { PROJECT } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

const readProjectFile = (path) => readFileSync(join(PROJECT, path), 'utf8');
const promtool = (args, input) => spawnSync('promtool', args, { input, encoding: 'utf8' });

describe('/metrics, after one job has run, another has waited a minute, and the store has overflowed', () => {
  const [scope, clock] = [suiteScope(), new ManualClock()];
  let server;
  let page;
  let samples;

  beforeAll(async () => {
    server = await testServer({ scope, clock, maxSize: 16 * MiB, limit: { sessionTimeout: 10 * MINUTE } });
    const { client } = server;
    const action = await client.action();
    const [{ done }, bot] = [await client.start(action), await TestBot.join(client)];
    await bot.finish(await bot.take());
    await done;
    await client.cached(action);
    await client.cached(blob(9)).catch(() => {});
    await client.start(await client.action());
    clock.advance(MINUTE);
    for (let n = 0; n < 40; n++) await client.put(blob(512 * KiB));
    [page, samples] = [(await request(`${server.httpUrl}/metrics`)).text, await scrape(server)];
  });

  const families = () => page.match(/(?<=^# TYPE )\w+/gm);

  test('counts what happened', () => {
    expect(samples).toMatchObject({
      'kiln_requests_total{method="ActionCache/GetActionResult",code="OK"}': 1,
      'kiln_requests_total{method="ActionCache/GetActionResult",code="NOT_FOUND"}': 1,
      'kiln_request_duration_seconds_count{method="ActionCache/GetActionResult"}': 2,
      'kiln_cache_lookups_total{cache="action",outcome="hit"}': 1,
      'kiln_jobs_finished_total{pool="*",outcome="success"}': 1,
      'kiln_jobs_queued{pool="*"}': 1,
      'kiln_queue_age_seconds{pool="*"}': 60,
      'kiln_workers{pool="*"}': 1,
    });
    const uploaded = Object.entries(samples).filter(([name]) => name.includes('direction="in"'));
    expect(uploaded.reduce((sum, [, bytes]) => sum + bytes, 0)).toBeGreaterThan(20 * MiB);
    expect(samples['kiln_store_evictions_total{early="true"}']).toBeGreaterThan(0);
    expect(samples.kiln_store_evicted_age_seconds_count).toBeGreaterThan(0);
  });

  test('takes no label from a caller', async () => {
    await server.connect({ instance: 'made-up', requestMetadata: { toolInvocationId: 'made-up' } }).has(blob(1));
    for (const path of ['/kv/made-up', '/made-up', '/cache/made-up']) await request(server.httpUrl + path);
    expect(Object.keys(await scrape(server)).join()).not.toContain('made-up');
  });

  test("has only names of Kiln's own, and the docs explain each", () => {
    const docs = readProjectFile('docs/monitoring.md');
    expect(families().filter((name) => !name.startsWith('kiln_') || !docs.includes(`\`${name}\``))).toEqual([]);
  });

  describeWith(['promtool'], "by Prometheus's own checker", () => {
    test('is accepted', () => {
      expect(promtool(['check', 'metrics'], page)).toMatchObject({ status: 0, stdout: '', stderr: '' });
    });

    test('has all that the Grafana dashboard asks for, in queries that parse', () => {
      const queries = JSON.parse(readProjectFile('deploy/grafana.json')).panels.flatMap(({ targets = [] }) => targets);
      const rules = queries.map(({ expr }, n) => ({
        record: `q${n}`,
        expr: expr.replaceAll('$__rate_interval', '1m'),
      }));
      const path = join(tempDir(), 'rules.yml');
      writeFileSync(path, JSON.stringify({ groups: [{ name: 'dashboard', rules }] }));
      expect(promtool(['check', 'rules', path]).stdout).toContain(`SUCCESS: ${queries.length} rules`);
      const asked = rules.flatMap(({ expr }) => expr.match(/kiln_\w+/g)).map((name) => name.replace(/_bucket$/, ''));
      expect(families()).toEqual(expect.arrayContaining(asked));
    });
  });
});
