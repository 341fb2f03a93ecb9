import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { failure } from '../../support/blobs.ts';
import { file, script } from '../../support/client.ts';
import { longSleep } from '../../support/processes.ts';
import { scaled } from '../../support/scale.ts';

const DEFAULT_PATH = '/usr/local/bin:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin';

/** The contract of every `Sandbox`, tested through `fixture.client`, whose server has a worker with that sandbox. */
export function sandboxContract(fixture) {
  const run = (spec) => fixture.client.run(spec);

  test('gives the exit code, stdout and stderr, and an empty stdin', async () => {
    const response = await run({ run: 'cat; echo out; echo err >/dev/stderr; exit 3' });
    expect(response).toMatchObject({
      status: { code: Code.OK },
      result: { exitCode: 3 },
      stdout: 'out\n',
      stderr: 'err\n',
    });
    expect((await run({ run: 'kill -SEGV $$' })).result.exitCode).toBe(128 + 11);
  });

  test('lets an action signal its own process group', async () => {
    const response = await run({ run: `trap 'trap "" TERM; kill 0' EXIT; sleep 5 & echo ok` });
    expect(response).toMatchObject({ result: { exitCode: 0 }, stdout: 'ok\n' });
  });

  test.each([5, 12_000])('passes %i arguments as they are', async (count) => {
    const words = ['', "it's $HOME; `x`", '--args', 'two\nlines', ...Array.from({ length: count - 4 }, String)];
    expect((await run({ args: ['printf', '%s|', ...words] })).stdout).toBe(`${words.join('|')}|`);
  });

  test("finds a bare name on the action's PATH, and a relative one from the working directory", async () => {
    const inputs = { work: { bin: { tool: script('echo found') } } };
    const command = { workingDirectory: 'work' };
    expect((await run({ args: ['tool'], env: { PATH: '/nowhere:bin' }, inputs, command })).stdout).toBe('found\n');
    expect((await run({ args: ['bin/tool'], inputs, command })).stdout).toBe('found\n');
  });

  test.each([
    [{ args: ['ls'], env: { PATH: '/nowhere' } }, 'cannot run "ls": No such file'],
    [{ args: ['./data'], inputs: { data: 'not executable' } }, 'cannot run "./data": Permission denied'],
    [{ args: ['/bin/echo', 'x'.repeat(3_000_000)] }, 'too long'],
  ])('says why a program cannot start: $1', async (spec, why) => {
    expect((await run(spec)).status).toEqual(failure(Code.INVALID_ARGUMENT, why));
  });

  test.each([
    ['nothing', {}],
    [
      "the shell's own variables",
      { PWD: '/proc/self/cwd', OLDPWD: '/gone', SHLVL: '7', _: 'mine', IFS: ':', PATH: '' },
    ],
    ['odd names and values', { 'odd.name': 'a=b c', '-i': "'\n$x", EMPTY: '', é: '😀', 'BASH_FUNC_f%%': '() { :; }' }],
    ['4000 variables', Object.fromEntries(Array.from({ length: 4000 }, (_, n) => [`V${n}`, `${n}`]))],
  ])('gives a command that sets %s exactly that environment, and a PATH if it has none', async (_, env) => {
    const expected = Object.entries({ PATH: DEFAULT_PATH, ...env }).map((variable) => variable.join('='));
    for (const padding of [[], Array(10_000).fill('-0')]) {
      const { stdout } = await run({ args: ['/usr/bin/env', '-0', ...padding], env });
      expect(stdout.split('\0').slice(0, -1).sort()).toEqual(expected.sort());
    }
  });

  test('runs a script that has no #! line, and a program with = in its name', async () => {
    const inputs = { bin: { 'a=b': file('echo $0 "$@"', { isExecutable: true }) } };
    const { stdout } = await run({ args: ['a=b', 'x', 'y'], env: { PATH: '/nowhere:bin' }, inputs });
    expect(stdout).toBe('bin/a=b x y\n');
  });

  test('makes the command the leader of a process group', async () => {
    expect((await run({ args: ['bash', '-c', 'kill -0 -- -$$'] })).result.exitCode).toBe(0);
  });

  test('runs fresh executables while other actions fork', async () => {
    const responses = await Promise.all(
      Array.from({ length: scaled(60, 24) }, (_, n) =>
        run({ args: ['./tool'], inputs: { tool: script(`echo ${n} # ${'-'.repeat(n * 30_000)}`) } }),
      ),
    );
    expect(responses.map(({ stdout, status }) => stdout ?? status.message)).toEqual(responses.map((_, n) => `${n}\n`));
    expect(fixture.worker.stderr).not.toContain('could not be run');
  });

  test.runIf(process.platform === 'linux')('ends an action with its main process, and kills the rest', async () => {
    const [detached, silenced, child] = [longSleep(), longSleep(), longSleep()];
    const background = `setsid ${detached.command} & setsid ${silenced.command} >/dev/null 2>&1 & ${child.command} &`;
    expect(await run({ run: `${background} sleep 0.2; echo done` })).toMatchObject({
      result: { exitCode: 0 },
      stdout: 'done\n',
    });
    expect([detached, silenced, child].filter(({ isRunning }) => isRunning())).toEqual([]);
  });

  test('sends SIGTERM at the timeout, and fails the action even if it then exits with 0', async () => {
    const trapping = `trap 'sleep 0.1; echo last; exit 0' TERM; sleep 600 & wait`;
    // The shell that runs the second command dies at once, and its child must still get the grace period.
    const commands = [{ run: trapping }, { run: './child; :', inputs: { child: script(trapping) } }];
    for (const response of await Promise.all(commands.map((spec) => run({ ...spec, timeout: { seconds: 1n } })))) {
      expect(response).toMatchObject({
        status: failure(Code.DEADLINE_EXCEEDED, '1s'),
        result: { exitCode: 128 + 15 },
        stdout: 'last\n',
      });
    }
  });

  test('kills the whole tree after the grace period, and gives the output so far', async () => {
    const [child, parent] = [longSleep(), longSleep()];
    const command = `trap '' TERM; echo so far; echo partial >out; ${child.command} & ${parent.command}`;
    const response = await run({ run: command, outputs: ['out'], timeout: { seconds: 1n } });
    expect(response).toMatchObject({ status: failure(Code.DEADLINE_EXCEEDED, '1s'), stdout: 'so far\n' });
    expect(response.result.outputFiles).toHaveLength(1);
    expect([child.isRunning(), parent.isRunning()]).toEqual([false, false]);
  });

  test('kills an action that is cancelled', async () => {
    const sleep = longSleep();
    const { name } = await fixture.client.start(
      await fixture.client.action({ run: `trap '' TERM; ${sleep.command}; :` }),
    );
    await expect.poll(sleep.isRunning).toBe(true);
    await fixture.client.call(Operations.method.cancelOperation, { name });
    await expect.poll(sleep.isRunning).toBe(false);
  });
}
