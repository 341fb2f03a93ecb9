import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MINUTE, MiB } from '../../../src/lib/units.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { blob, failure } from '../../support/blobs.ts';
import { file, link } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { longSleep, processTable, serverProcess } from '../../support/processes.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';

const SOURCE = readFileSync(new URL('persistent-tool.cjs', import.meta.url), 'utf8');
const toolInput = (text) => file(text, { nodeProperties: { properties: [{ name: 'bazel_tool_input' }] } });

/** Creates a tool that no other test shares. `spec` builds an action for it, whose flag file has the given lines. */
function newTool(protocol) {
  const name = randomUUID();
  const spec = (lines, { startup = [], flags = ['@flags'], inputs, platform, ...more } = {}) => ({
    args: [process.execPath, 'tool.cjs', name, ...(protocol === 'json' ? ['--json'] : []), ...startup, ...flags],
    inputs: { 'tool.cjs': toolInput(SOURCE), flags: `${[lines].flat().join('\n')}\n`, ...inputs },
    platform: { persistentWorkerKey: 'key', ...(protocol && { persistentWorkerProtocol: protocol }), ...platform },
    ...more,
  });
  const processes = () => processTable().filter(({ args }) => args.startsWith(process.execPath) && args.includes(name));
  return { spec, name, count: () => processes().length };
}

async function runRequest(client, spec) {
  const { status, result, stderr } = await client.run(spec);
  expect(status).toMatchObject({ code: Code.OK });
  return { ...JSON.parse(stderr), result };
}

function setUpSuite(kind) {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    Object.assign(fixture, await testServer({ scope }));
    const sandbox = { kind, mounts: [dirname(process.execPath)], hidden: [] };
    await testWorker(fixture.grpcUrl, { scope, sandbox, slots: 2, cacheSize: 16 * MiB });
  });
  return fixture;
}

/** The cases that depend on the sandbox, and so run with each kind. */
function processCases(fixture) {
  test.each([undefined, 'json'])('serves one action after another, with the protocol %s', async (protocol) => {
    const tool = newTool(protocol);
    const lines = ['cat in >out/copy; exit 3', '', '@more', '@@kept', '@repo//a:label'];
    const more = { flags: ['@flags', '--flagfile=more'], outputs: ['out/copy'] };
    const first = await runRequest(fixture.client, tool.spec(lines, { ...more, inputs: { in: 'one', more: 'é\r\n' } }));
    expect(first.startup).toEqual([tool.name, ...(protocol ? ['--json'] : []), '--persistent_worker']);
    expect(first.arguments).toEqual([lines[0], '', 'é', '@@kept', '@repo//a:label', '--flagfile=more']);
    expect(first.inputs).toContainEqual(['in', blob('one').digest.hash]);
    expect(first.result.exitCode).toBe(3);
    const second = await runRequest(fixture.client, tool.spec(lines, { ...more, inputs: { in: 'two', more: '' } }));
    expect(second).toMatchObject({ id: first.id, served: 2 });
    expect(await fixture.client.text(second.result.outputFiles[0].digest)).toBe('two');
  });

  test('is killed, with all that it started, at a timeout and when its action is cancelled', async () => {
    const [tool, sleep] = [newTool(), longSleep()];
    const { status } = await fixture.client.run(tool.spec(sleep.command, { timeout: { nanos: 300_000_000 } }));
    expect(status).toEqual(failure(Code.DEADLINE_EXCEEDED, 'timeout'));
    expect([tool.count(), sleep.isRunning()]).toEqual([0, false]);
    const { name } = await fixture.client.start(await fixture.client.action(tool.spec(sleep.command)));
    await expect.poll(sleep.isRunning).toBe(true);
    await fixture.client.call(Operations.method.cancelOperation, { name });
    await expect.poll(() => [tool.count(), sleep.isRunning()]).toEqual([0, false]);
  });

  test('has its environment as it was sent, and gets SIGTERM at a timeout', async () => {
    const env = { PATH: '/usr/bin:/bin', PWD: '/proc/self/cwd', 'odd.name': '1' };
    const tool = newTool();
    const spec = (trick, more) => tool.spec(trick, { env, ...more });
    expect((await runRequest(fixture.client, spec('trap-sigterm'))).env).toEqual(env);
    const { status, stderr } = await fixture.client.run(spec('hang', { timeout: { nanos: 300_000_000 } }));
    expect([status, stderr]).toEqual([failure(Code.DEADLINE_EXCEEDED, 'timeout'), 'got SIGTERM\n']);
  });

  test('that crashes is restarted if it had been used, and otherwise fails the action with its log', async () => {
    const tool = newTool();
    await runRequest(fixture.client, tool.spec(':'));
    expect(await runRequest(fixture.client, tool.spec('crash-if-used'))).toMatchObject({ served: 1 });
    const { status, stderr, result } = await fixture.client.run(tool.spec('crash'));
    expect(status).toEqual(failure(Code.FAILED_PRECONDITION, 'ended with exit code 7 before it answered'));
    expect([result.exitCode, stderr.split('\n')[0]]).toEqual([7, 'the last words']);
    for (let round = 0; round < 2; round++) {
      expect(await runRequest(fixture.client, tool.spec('answer-and-leave'))).toMatchObject({ served: 1 });
    }
  });

  test('that cannot be started says why', async () => {
    const { status } = await fixture.client.run({ ...newTool().spec(':'), args: ['./absent', '@flags'] });
    expect(status).toEqual(failure(Code.INVALID_ARGUMENT, 'cannot run "./absent"'));
  });
}

describeWith(['bubblewrap'], 'a persistent worker with bubblewrap', () => {
  const fixture = setUpSuite('bubblewrap');
  processCases(fixture);

  test('is in the sandbox', async () => {
    const { stdout } = await runRequest(
      fixture.client,
      newTool().spec(`pwd; ls ${fixture.dataDir}; touch /usr/x || echo refused`),
    );
    expect(stdout).toBe('/kiln/root\nrefused\n');
  });
});

describe('a persistent worker with no sandbox', () => {
  const fixture = setUpSuite('none');
  processCases(fixture);

  test('sees no files of the previous action, and reports none of them as outputs', async () => {
    const tool = newTool();
    const kept = { edited: 'as sent', same: 'same' };
    const mess = [
      'echo old >out; mkdir -p tree/deep junk; echo old >tree/deep/old; echo old >junk/file; chmod 0 junk',
      'touch -r edited time; chmod +w edited; echo forged >edited; chmod -w edited; touch -r time edited',
      'rm -r swapped; ln -s tree swapped',
    ];
    const inputs = { ...kept, gone: { file: '' }, turns: 'a file', alias: link('same'), swapped: { file: 'inner' } };
    const outputs = ['out', 'tree'];
    const first = await runRequest(fixture.client, tool.spec(mess.join(';'), { inputs, outputs }));
    expect(first.result).toMatchObject({ outputFiles: [{ path: 'out' }], outputDirectories: [{ path: 'tree' }] });

    const next = { ...kept, turns: { folder: '' }, alias: link('edited'), swapped: inputs.swapped };
    const look = 'cat alias swapped/file; echo; find . | sort | xargs';
    const second = await runRequest(fixture.client, tool.spec(look, { inputs: next, outputs }));
    expect(second).toMatchObject({ id: first.id, result: { outputFiles: [], outputDirectories: [] } });
    const listing = '. ./alias ./edited ./flags ./same ./swapped ./swapped/file ./tool.cjs ./turns ./turns/folder';
    expect(second.stdout).toBe(`as sentinner\n${listing}\n`);
    expect((await fixture.client.run({ inputs: kept, run: 'cat edited' })).stdout).toBe('as sent');
  });

  test('gives the outputs that an ordinary action would', async () => {
    const make =
      'mkdir -p d/e; echo x >d/e/f; chmod +x d/e/f; ln -s e d/l; ln -s d l; rmdir p; ln -s d p; echo 2 >>log';
    const run = `${make}; touch -h -d @1000.5 d/e/f d/e d/l d l log`;
    const command = { outputNodeProperties: ['mtime', 'unix_mode'] };
    const more = { outputs: ['d', 'd/e/f', 'l', 'p/e', 'log', 'absent'], inputs: { log: '1\n' }, command };
    const { outputFiles, outputDirectories, outputSymlinks } = (await fixture.client.run({ run, ...more })).result;
    expect([outputFiles.length, outputDirectories.length, outputSymlinks.length]).toEqual([2, 1, 1]);
    const { result } = await runRequest(fixture.client, newTool().spec(run, more));
    expect(result).toMatchObject({ outputFiles, outputDirectories, outputSymlinks });
    const { status } = await fixture.client.run(newTool().spec('mkfifo out', { outputs: ['out'] }));
    expect(status).toEqual(failure(Code.FAILED_PRECONDITION, 'is not a file'));
  });

  test('keeps its working directory, from which the paths of a request are given', async () => {
    const spec = newTool().spec('cat ../data', { command: { workingDirectory: 'work' } });
    const withData = (data) => ({ ...spec, inputs: { work: spec.inputs, data } });
    await runRequest(fixture.client, withData('one'));
    const second = await runRequest(fixture.client, withData('two'));
    expect(second).toMatchObject({ served: 2, stdout: 'two' });
    expect(second.inputs.map(([path]) => path)).toEqual(['../data', 'tool.cjs', 'flags']);
  });

  test('is not shared between instances, tools, arguments or environments, whatever the key says', async () => {
    const tool = newTool();
    const usual = { startup: ['--config=settings'], inputs: { library: toolInput('1'), settings: '1' } };
    const { id } = await runRequest(fixture.client, tool.spec(':', usual));
    for (const [client, change] of [
      [fixture.connect({ instance: 'other' }), {}],
      [fixture.client, { inputs: { ...usual.inputs, library: toolInput('2') } }],
      [fixture.client, { inputs: { ...usual.inputs, settings: '2' } }],
      [fixture.client, { startup: [...usual.startup, '-v'] }],
      [fixture.client, { env: { PATH: '/bin' } }],
      [fixture.client, { platform: { network: 'on' } }],
    ]) {
      expect(await runRequest(client, tool.spec(':', { ...usual, ...change }))).toMatchObject({ served: 1 });
      expect(await runRequest(fixture.client, tool.spec(':', usual))).toMatchObject({ id });
    }
  });

  test('is replaced once an action has changed its files', async () => {
    const tool = newTool();
    await runRequest(fixture.client, tool.spec('chmod +w tool.cjs; echo >>tool.cjs'));
    expect(await runRequest(fixture.client, tool.spec(':'))).toMatchObject({ served: 1 });
    expect(tool.count()).toBe(1);
  });

  test.each([
    ['json', 'Starting…\n', 'not a JSON object'],
    ['json', '{"exitCode": "no"}', 'exitCode is not a whole number'],
    ['json', '{"requestId": 4}', 'answers request 4'],
    ['json', '{}{}', 'more output follows it'],
    ['proto', '\x02\x12\x05', 'not a proto WorkResponse'],
    ['proto', 'éé\x7f', 'message-size'],
  ])('is killed for an answer in %s of %j', async (protocol, text, problem) => {
    const tool = newTool(protocol);
    const action = await fixture.client.action(tool.spec(['say', Buffer.from(text).toString('hex')]));
    expect((await (await fixture.client.start(action)).done).status).toEqual(
      failure(Code.FAILED_PRECONDITION, problem),
    );
    expect(tool.count()).toBe(0);
    await expect(fixture.client.cached(action)).rejects.toMatchObject({ code: Code.NOT_FOUND });
  });

  test.each([
    [{ flags: ['@absent'] }, 'not an input file'],
    [{ inputs: { flags: '@flags' } }, 'over 1000 flag files'],
    [{ platform: { persistentWorkerProtocol: 'xml' } }, 'not proto or json'],
  ])('is not started for a request that is wrong: $1', async (more, problem) => {
    expect((await fixture.client.run(newTool().spec(':', more))).status).toEqual(
      failure(Code.INVALID_ARGUMENT, problem),
    );
  });

  test('sees a new mtime on an input whose contents changed, and on its directory', async () => {
    const tool = newTool();
    const readTimes = async (lib) => {
      const spec = tool.spec('stat -c %Y lib/same.jar lib/changed.jar lib', {
        inputs: { lib: { 'same.jar': '', ...lib } },
      });
      return (await runRequest(fixture.client, spec)).stdout.split('\n', 3);
    };
    const first = await readTimes({ 'changed.jar': 'one' });
    const second = await readTimes({ 'changed.jar': 'two', 'new.jar': '' });
    expect(new Set(first).size).toBe(1);
    expect(second.map((time, index) => time === first[index])).toEqual([true, false, false]);
  });

  test.each([{ flags: [] }, { inputs: { 'tool.cjs': SOURCE } }])(
    'is not used with no flag file or no tool input: %#',
    async (more) => {
      expect((await fixture.client.run(newTool().spec(':', more))).stdout).toBe('one shot\n');
    },
  );

  describe('a recycled workspace', () => {
    const recycled = (more) => {
      const client = fixture.connect({ instance: randomUUID() });
      return async (run, spec) =>
        (await client.run({ run, ...spec, platform: { 'recycle-runner': 'true', ...more } })).stdout;
    };

    test('keeps the inputs that are wanted again, and nothing else', async () => {
      const run = recycled();
      const identity = await run('touch junk; stat -c "%i %z" same', { inputs: { same: '1', old: '' } });
      expect(await run('stat -c "%i %z" same; ls', { inputs: { same: '1' } })).toBe(`${identity}same\n`);
    });

    test('that is preserved loses only declared outputs, and the inputs that are to be cleaned', async () => {
      const run = recycled({ 'preserve-workspace': 'true', 'clean-workspace-inputs': '*.cc, gen/**' });
      const inputs = { src: { 'a.cc': '', 'a.h': '' }, gen: { deep: { x: '' } } };
      await run('mkdir next; touch state made.cc src/out next/old', { inputs, outputs: ['src/out'] });
      const left = await run('find . -type f | sort | xargs', { outputs: ['next'] });
      expect(left).toBe('./made.cc ./src/a.h ./state\n');
    });
  });
});

test('idle persistent workers are bounded, expire, and end with the worker', async () => {
  const [{ client, grpcUrl }, clock] = [await testServer(), new ManualClock()];
  const worker = await testWorker(grpcUrl, { clock, warm: { max: 2, idleMs: 10 * MINUTE } });
  const tools = [newTool(), newTool(), newTool()];
  const counts = () => tools.map(({ count }) => count());
  for (const tool of tools) {
    await runRequest(client, tool.spec(':'));
    clock.advance(4 * MINUTE);
  }
  expect(counts()).toEqual([0, 1, 1]);
  clock.advance(3 * MINUTE);
  await expect.poll(counts).toEqual([0, 0, 1]);
  await worker[Symbol.asyncDispose]();
  expect(counts()).toEqual([0, 0, 0]);
});

test("a server's flags reach its built-in worker", async () => {
  const { client } = await serverProcess(['--slots', '1', '--sandbox', 'none', '--max-warm', '0', '--memory', '1G']);
  expect((await client.run(newTool().spec(':'))).stdout).toBe('one shot\n');
  const { updates } = await client.start(await client.action({ platform: { EstimatedMemory: '2G' } }));
  expect(Buffer.from(updates[0].metadata.value).toString()).toContain('the nearest has 1 slot and 1 GiB of memory');
});
