import { once } from 'node:events';
import { connect } from 'node:http2';
import { expect, test } from 'vitest';
import { parseLimit } from '../../../src/app/config/limits.ts';
import { SECOND } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { gate } from '../../support/gate.ts';
import { request, scrape } from '../../support/http.ts';
import { kiln, longSleep, workerProcess } from '../../support/processes.ts';
import { runnerProcess } from '../../support/runs.ts';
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

test('at --drain-timeout a worker and a runner hand their jobs back, which uses up no attempt', async () => {
  const server = await testServer({ limit: { attempts: 1 } });
  const [action, step] = [longSleep(), longSleep()];
  const services = await Promise.all([
    workerProcess(server.grpcUrl, ['--sandbox', 'none', '--drain-timeout', '100ms']),
    runnerProcess(server, ['--workspaces', 'recycled', '--drain-timeout', '100ms']),
  ]);
  await server.client.start(await server.client.action({ run: action.command }));
  const body = JSON.stringify({ steps: [{ run: step.command }], skip_auto_checkout: true, wait_until: 'QUEUED' });
  expect((await request(`${server.httpUrl}/api/v1/Run`, { method: 'POST', body })).status).toBe(200);
  await expect.poll(() => [action.isRunning(), step.isRunning()]).toEqual([true, true]);

  for (const { child } of services) child.kill('SIGTERM');
  expect(await Promise.all(services.map(({ exited }) => exited))).toMatchObject([
    { code: 0, stderr: expect.stringContaining('requeueing the actions that did not finish') },
    { code: 0, stderr: expect.stringContaining('requeueing the runs that did not finish') },
  ]);
  await expect.poll(() => [action.isRunning(), step.isRunning()]).toEqual([false, false]);
  expect(await scrape(server)).toMatchObject({ 'kiln_jobs_queued{pool="*"}': 2, 'kiln_workers{pool="*"}': 0 });
});
