import { once } from 'node:events';
import { connect } from 'node:http2';
import { expect, test } from 'vitest';
import { parseLimit } from '../../../src/app/config/limits.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { apiRequest } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { gate } from '../../support/gate.ts';
import { request } from '../../support/http.ts';
import { kiln, longSleep, workerProcess } from '../../support/processes.ts';
import { runnerProcess, startRemote } from '../../support/runs.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { freePort } from '../../support/services.ts';

const getStatus = async (url) => (await request(url)).status;

test('with drain-delay, a stopping server is unready but takes new connections, and then sends GOAWAY', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock, limit: { drainDelay: 7 * SECOND } });
  const session = connect(server.grpcUrl.replace('grpc', 'http')).on('error', () => {});
  thisTest.defer(() => session.destroy());
  await once(session, 'remoteSettings');
  let hasGoaway = false;
  session.once('goaway', () => (hasGoaway = true));

  const stopped = server.drain();
  expect([await getStatus(`${server.httpUrl}/readyz`), await getStatus(`${server.httpUrl}/healthz`)]).toEqual([
    503, 200,
  ]);
  const [late, stored] = [server.connect(), blob(10)];
  await late.put(stored);
  const { name } = await late.start(await late.action());
  expect([await late.has(stored), await late.stage(name), hasGoaway]).toEqual([true, 'QUEUED', false]);

  clock.advance(7 * SECOND);
  await expect.poll(() => hasGoaway).toBe(true);
  await stopped;
});

test('a second signal ends drain-delay, and only that limit may be 0', async () => {
  const server = await testServer({ clock: new ManualClock(), limit: { drainDelay: 7 * SECOND } });
  const stopped = server.drain();
  server.abortDrain();
  await stopped;
  expect(parseLimit('drain-delay=0')).toEqual({ drainDelay: 0 });
  expect(() => parseLimit('drain=0')).toThrow('drain must be more than 0');
});

test('a worker is ready from when it has joined until SIGTERM, and then finishes within --drain-timeout', async () => {
  const [port, healthPort, held] = [await freePort(), await freePort(), gate()];
  const flags = ['--sandbox', 'none', '--drain-timeout', '1h', '--health-address', `127.0.0.1:${healthPort}`];
  const worker = kiln(['worker', '--remote', `grpc://127.0.0.1:${port}`, '--work-dir', tempDir(), ...flags]);
  const probe = () =>
    Promise.all(['healthz', 'readyz'].map((path) => getStatus(`http://127.0.0.1:${healthPort}/${path}`)));
  await worker.printed(/not responding/, 'stderr');
  expect(await probe()).toEqual([200, 503]);

  const { client } = await testServer({ port });
  const { done } = await client.start(await client.action({ run: `${held.command}; exit 5` }));
  await expect.poll(held.arrivals).toBe(1);
  expect(await probe()).toEqual([200, 200]);
  worker.child.kill('SIGTERM');
  await expect.poll(probe).toEqual([200, 503]);
  held.open();
  expect([(await done).result.exitCode, (await worker.exited).code]).toEqual([5, 0]);
});

test('at --drain-timeout a worker hands its action back, which uses up no attempt', async () => {
  const { client, grpcUrl } = await testServer({ limit: { attempts: 1 } });
  const worker = await workerProcess(grpcUrl, ['--sandbox', 'none', '--drain-timeout', '100ms']);
  const sleep = longSleep();
  const { name } = await client.start(await client.action({ run: sleep.command }));
  await expect.poll(sleep.isRunning).toBe(true);
  worker.child.kill('SIGTERM');
  expect(await worker.exited).toMatchObject({ code: 0, stderr: expect.stringContaining('requeueing the actions') });
  expect([sleep.isRunning(), await client.stage(name)]).toEqual([false, 'QUEUED']);
});

test('a run that a runner hands back starts again and logs that, unless its retries are disabled', async () => {
  const [server, held] = [await testServer({ limit: { attempts: 1 } }), gate()];
  const startRunner = () => runnerProcess(server, ['--workspaces', 'recycled', '--slots', '2', '--drain-timeout', '0']);
  const start = (...flags) =>
    startRemote(server, { path: '/' }, '--skip_auto_checkout', ...flags, '--script', `${held.command}; echo finished`);
  const [retried, single, first] = [start(), start('--disable_retry'), await startRunner()];
  await expect.poll(held.arrivals).toBe(2);
  expect((await first.stop()).code).toBe(0);

  held.open();
  await startRunner();
  const { code, stdout, stderr } = await retried.exited;
  expect([code, stdout]).toEqual([0, 'finished\n']);
  const log = (await apiRequest(server, `/builds/${/invocation\/([\w-]+)/.exec(stderr)[1]}/log`)).text;
  expect(log).toMatch(/attempt 2, on .*finished/s);
  expect([(await single.exited).stderr, held.arrivals()]).toEqual([expect.stringContaining('retries are disabled'), 3]);
});
