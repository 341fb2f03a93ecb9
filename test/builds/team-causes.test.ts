import { expect, test } from 'vitest';
import { MINUTE } from '../../src/lib/units.ts';
import { apiRequest, buildOf, sumCauses } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { request } from '../support/http.ts';
import { kiln } from '../support/processes.ts';
import { serverWithClosedInstance, testServer } from '../support/server.ts';

const steps = (time, PATH = '/bin') => ({
  '//:version': { args: ['cc', `-DBUILD_TIME=${time}`] },
  '//:a': { args: ['a'], env: { PATH } },
  '//:b': { args: ['b'], env: { PATH } },
});

onEachDatabase((startServer) => {
  test('finished builds are summed without anyone asking for their explanations', async () => {
    const clock = new ManualClock();
    const server = await startServer({ clock });
    await buildOf(server, steps(1), { user: 'ci' });
    clock.advance(MINUTE);
    const { id } = await buildOf(server, steps(2, '/home/ana/bin'), { user: 'ana' });
    clock.advance(MINUTE);
    await buildOf(server, steps(3), { user: 'ben' });
    const { causes } = await sumCauses(server, clock, 3);
    expect(causes.map(({ kind, name, actions, builds }) => [kind, name, actions, builds]).sort()).toEqual([
      ['argument', '-DBUILD_TIME', 2, 2],
      ['env', 'PATH', 2, 1],
      ['new', 'actions are new to this cache', 3, 1],
    ]);
    expect(causes.find(({ name }) => name === 'PATH')).toMatchObject({
      users: [{ user: 'ana' }],
      costliestBuilds: [{ id, branch: 'main' }],
    });
  });
});

test('kiln causes prints the causes as text or JSON, and names a bad flag', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  await buildOf(server, steps(1));
  clock.advance(MINUTE);
  const { id } = await buildOf(server, steps(1, '/opt'), { user: 'ana\u001b[2J' });
  const report = await sumCauses(server, clock, 2, { since: '1d' });
  const run = (...args) => kiln(['causes', '--remote', server.grpcUrl, ...args]).exited;
  const [text, json, bad] = await Promise.all([
    run('--kind', 'avoidable'),
    run('--since', '1d', '--all', '--json'),
    run('--since', 'week'),
  ]);
  expect(text.stdout).toMatch(/in 2 builds of the last 7d:\n\n.* env: PATH \[1]\n +2 actions in 1 build; ana\\x1b\[2J/);
  expect(text.stdout).toContain(`cost most in ${id}\n\n[1] Set --incompatible_strict_action_env`);
  expect(JSON.parse(json.stdout)).toEqual(report);
  expect(bad).toMatchObject({ code: 1, stderr: expect.stringContaining('"week" is not a period such as') });
  for (const params of [{ since: '0' }, { since: '-1d' }, { kind: 'constructor' }, { limit: 1001 }]) {
    const { status, text } = await apiRequest(server, '/causes', params);
    expect([status, text]).toEqual([400, expect.stringContaining(Object.keys(params)[0])]);
  }
});

test('a caller gets sums over only the builds that it may see', async () => {
  const clock = new ManualClock();
  const server = await serverWithClosedInstance({ clock });
  const as = (actor) => ({ headers: { 'x-request-actor': actor } });
  await buildOf(server, { '//:a': {} }, { instance: 'open', ...as('robot') });
  await buildOf(server, steps(1), { instance: 'closed', branch: 'secret', ...as('robot') });
  const read = async (actor) => JSON.parse((await request(`${server.httpUrl}/api/causes`, as(actor))).text);
  await clock.advanceUntil(
    expect.poll(() => read('robot')).toMatchObject({ builds: 2, causes: [{ actions: 4 }] }),
    1000,
  );
  expect(await read('other')).toMatchObject({ builds: 1, causes: [{ actions: 1 }], choices: { branch: ['main'] } });
});
