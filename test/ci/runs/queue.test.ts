import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, SECOND } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { TestBot } from '../../support/bot.ts';
import { api, apiRequest } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { onEachDatabase } from '../../support/databases.ts';
import { runnerProcess, startRemote } from '../../support/runs.ts';
import { tempDir } from '../../support/scope.ts';
import { queueRun, scriptedRunner } from '../../support/scripted-runner.ts';
import { testServer } from '../../support/server.ts';
import { RECYCLED } from '../../support/workflows.ts';

const listIds = async (server, state) => (await api(server, '/builds', { state })).rows.map(({ id }) => id);

/** Lists a run's phases as its page does, each as its name, its state and its seconds. */
async function listPhases(server, id) {
  const { setup, steps, durationMs } = await api(server, `/runs/${id}`);
  const phases = [...setup, ...steps.slice(1)];
  expect(phases.reduce((sum, phase) => sum + (phase.durationMs ?? 0), 0)).toBe(durationMs);
  return phases.map(
    ({ kind, command, state, durationMs }) => `${kind ?? command} ${state} ${durationMs / SECOND || '-'}`,
  );
}

onEachDatabase((start) => {
  test('a run is queued whenever no runner has it, and its phases add up to its duration', async () => {
    const clock = new ManualClock();
    const server = await start({ clock });
    const pass = (seconds) => clock.advance(seconds * SECOND);
    const id = await queueRun(server.client, { steps: ['one', 'two', 'three'] });
    const expectState = async (state, seconds, queuedSeconds) => {
      expect((await api(server, `/runs/${id}`)).state).toBe(state);
      const times = { durationMs: seconds * SECOND, queuedMs: queuedSeconds * SECOND };
      expect(await api(server, `/builds/${id}`)).toMatchObject({ state, ...times });
      for (const filter of ['queued', 'running'])
        expect(await listIds(server, filter)).toEqual(filter === state ? [id] : []);
    };
    pass(7);
    await expectState('queued', 7, 7);
    expect((await api(server, '/cluster')).pools[0].runs).toEqual({ queuedCount: 1, runningCount: 0, slots: 0 });

    const first = await (await scriptedRunner(server.client, 'runner')).begin();
    await first.print('first try\n');
    pass(2);
    await expectState('running', 9, 7);
    await first.finish(0, { code: Code.UNAVAILABLE, message: 'the disk failed' });
    await expectState('queued', 9, 7);
    pass(6);
    await expectState('queued', 15, 13);
    expect((await listPhases(server, id)).slice(0, 3)).toEqual([
      'queue queued 13',
      'earlier-attempts failed 2',
      'workspace queued -',
    ]);

    // This runner's clock is an hour behind the server's.
    const second = await (await scriptedRunner(server.client, 'another')).begin();
    for (const [step, seconds] of [3, 1, 4].entries()) {
      await second.print(`before ${step}\n`);
      pass(seconds);
      await second.beginStep(step, clock.now() - HOUR);
    }
    pass(5);
    await second.finish(42);
    await expectState('failed', 28, 13);
    expect(await listPhases(server, id)).toEqual([
      'queue succeeded 13',
      'earlier-attempts failed 2',
      'workspace succeeded 3',
      'bazel-setup succeeded 1',
      'one succeeded 4',
      'two failed 5',
      'three skipped -',
    ]);
    const { setup, steps } = await api(server, `/runs/${id}`);
    expect(steps.map(({ exitCode }) => exitCode)).toEqual([undefined, undefined, 42, undefined]);
    const { text } = await apiRequest(server, `/builds/${id}/log`);
    expect(setup.slice(1).map(({ log }) => text.slice(log.start, log.end))).toEqual([
      'first try\n',
      'before 0\n',
      'before 1\n',
    ]);
  });
});

test('a waiting run says why, and what would let it start', async () => {
  const server = await testServer();
  const explain = async (platform) =>
    (await api(server, `/runs/${await queueRun(server.client, { platform })}`)).waitsFor;
  await TestBot.join(server.client, { id: 'worker' });
  expect(await explain({})).toBe('no runner is connected (start one with kiln runner)');
  await (await scriptedRunner(server.client, 'plain', [], { gpu: 'h100' })).begin();
  await scriptedRunner(server.client, 'large', [], { size: 'large' });
  await api(server, '/workers/drain', {
    method: 'POST',
    pool: (await api(server, '/cluster')).pools[0].name,
    name: 'large',
  });

  expect(await explain({})).toBe(
    'every runner that could take it is busy (start another with kiln runner, or give one more --slots)',
  );
  expect(await explain({ size: 'large' })).toMatch(/^every runner .* is drained .*kiln worker undrain/);
  expect(await explain({ gpu: 'h100', Pool: 'mac' })).toBe(
    'no runner offers "Pool=mac" (start one with kiln runner --platform "Pool=mac" --platform "gpu=h100")',
  );
  expect(await explain({ gpu: 'h100', size: 'large' })).toMatch(
    /^no single runner offers "gpu=h100", and also offers "size=large"/,
  );
  expect(await explain({ 'kiln.vm': 'true' })).toMatch(/^no runner has VMs.*with kiln runner --workspaces vm\)$/);
  expect(await explain({ OSFamily: 'darwin' })).toContain('on a machine with OSFamily=darwin');
  expect(await explain({ 'container-image': 'docker://debian' })).toMatch(
    /^no runner has containers or VMs.*--workspaces snapshotted or vm/,
  );

  const [{ workers, runs, queued }] = (await api(server, '/cluster')).pools;
  expect(workers.map(({ id, isRunner }) => `${id} ${isRunner}`)).toEqual(['worker false', 'large true', 'plain true']);
  expect(runs).toEqual({ queuedCount: 7, runningCount: 1, slots: 1 });
  expect(queued.map(({ detail }) => detail).join()).not.toMatch(/kiln\.|no worker/);
});

test("kiln remote prints each reason for its wait, and a runner's own lookups are not in the hit rate", async () => {
  const server = await testServer();
  await queueRun(server.client);
  const waiting = startRemote(server, { path: tempDir() }, '--skip_auto_checkout', '--script', 'echo done');
  await waiting.printed(/waiting, because no runner is connected \(start one with kiln runner\)\n/, 'stderr');
  await (await scriptedRunner(server.client, 'busy')).begin();
  await waiting.printed(/waiting, because every runner that could take it is busy .*--slots/, 'stderr');
  await runnerProcess(server, RECYCLED);
  expect(await waiting.exited).toMatchObject({ code: 0, stdout: 'done\n' });

  // The runner has looked up the run's output, over the connection that it also uses for chunks.
  await server.client.has(blob(9));
  const { traffic } = await api(server, '/cluster');
  const sum = (name) => traffic.reduce((total, { values }) => total + (values[name] ?? 0), 0);
  expect([sum('blobHits'), sum('blobMisses')]).toEqual([0, 1]);
});
