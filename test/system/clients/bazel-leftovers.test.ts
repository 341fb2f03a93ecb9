import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { TestBot } from '../../support/bot.ts';
import { longSleep, serverProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { offlineBazel } from './offline-bazel.ts';

const ACTIONS = 20;

describeWith(['bazel-9'], 'Bazel 9', () => {
  const scope = suiteScope();
  let workspace;
  beforeAll(async () => {
    workspace = await offlineBazel(9, {}, scope);
  });

  /** Starts a build of `count` actions. It sends no build events, so only its calls can say that it has gone. */
  function build({ grpcUrl }, count, command, ...flags) {
    const rule = `genrule(name = "g%d" % n, outs = ["out%d" % n], cmd = "${command} && touch $@")`;
    workspace.write({ BUILD: `[${rule} for n in range(${count})]` });
    const building = workspace.bazel('build', `--remote_executor=${grpcUrl}`, `--jobs=${ACTIONS}`, ...flags, ':all');
    building.catch(() => {});
    return building;
  }

  const list = async ({ client }, filter = '') =>
    (await client.call(Operations.method.listOperations, { filter })).operations;

  test('leaves no action queued or running when it is interrupted', async () => {
    const server = await serverProcess(['--slots', '2']);
    const sleep = longSleep();
    const building = build(server, ACTIONS, sleep.command);
    await expect.poll(() => list(server)).toHaveLength(ACTIONS);
    await expect.poll(sleep.isRunning).toBe(true);
    building.child.kill('SIGINT');
    await expect(building).rejects.toThrow('ended with 8');
    await expect.poll(() => list(server)).toEqual([]);
    await expect.poll(sleep.isRunning).toBe(false);
  });

  test('leaves no action queued when dynamic execution has run it locally', async () => {
    const server = await testServer({ limit: { reconnectGrace: 3_600_000 } });
    const dynamic = ['--internal_spawn_scheduler', '--spawn_strategy=dynamic', '--dynamic_local_strategy=local'];
    // This build of Bazel needs its own libraries to run an action locally.
    await build(server, ACTIONS, 'sleep 0.2', '--action_env=LD_LIBRARY_PATH', ...dynamic);
    expect((await list(server, 'tool_name = bazel')).length).toBeGreaterThan(0);
    await expect.poll(() => list(server)).toEqual([]);
  });

  test('does not execute an action again once the scheduler has given up on it', async () => {
    const server = await testServer({ limit: { attempts: 2 } });
    const bot = await TestBot.join(server.client);
    const building = build(server, 1, 'true');
    for (let attempt = 0; attempt < 2; attempt++) {
      await bot.finish(await bot.take(), null, { code: Code.UNAVAILABLE, message: 'it crashed' });
    }
    await expect(building).rejects.toThrow(/it crashed; that was attempt 2/);
    expect(await list(server, 'tool_name = bazel')).toHaveLength(1);
  });

  test('does not execute an action again that somebody has cancelled', async () => {
    const server = await testServer();
    const building = build(server, 1, 'true');
    await expect.poll(() => list(server)).toHaveLength(1);
    await server.client.call(Operations.method.cancelOperation, (await list(server)).map(({ name }) => ({ name }))[0]);
    await expect(building).rejects.toThrow('the operation was cancelled');
    expect(await list(server, 'tool_name = bazel')).toHaveLength(1);
  });
});
