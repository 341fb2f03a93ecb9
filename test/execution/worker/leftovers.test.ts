import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { kiln, longSleep, serverProcess, workerProcess } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/**
 * Returns an environment whose `bwrap` runs `script` for a command that contains "faulty", and the real program
 * otherwise.
 */
function withFaultyBubblewrap(script) {
  const path = join(tempDir(), 'bwrap');
  writeFileSync(
    path,
    `#!/bin/sh\nexport PATH='${process.env.PATH}'\ncase "$*" in *faulty*) ${script};; *) exec bwrap "$@";; esac\n`,
  );
  chmodSync(path, 0o755);
  return { PATH: `${join(path, '..')}:${process.env.PATH}` };
}

describeWith(['bubblewrap'], 'a sandbox', () => {
  test("has none of the server's open files, nor any that the server was started with", async () => {
    const wrapper = ['bash', '-c', 'exec "$@" 200>"$0"', join(tempDir(), 'of-the-operator')];
    const { client } = await serverProcess(['--slots', '1', '--sandbox', 'bubblewrap'], { wrapper });
    const { stdout } = await client.run({ run: 'for fd in /proc/$$/fd/*; do readlink $fd; done | sed "s,.*/,,"' });
    expect(stdout.split('\n').filter((name) => !/^(null|stdout|stderr|pipe:.*|)$/.test(name))).toEqual([]);
    expect(stdout).toContain('stderr');
  });

  test('leaves no process if bubblewrap fails while it sets up', async () => {
    const [server, sleep] = [await testServer({ limit: { attempts: 1 } }), longSleep()];
    await workerProcess(server.grpcUrl, ['--sandbox', 'bubblewrap'], {
      env: withFaultyBubblewrap(`${sleep.command} & sleep 0.2; exit 1`),
    });
    expect((await server.client.run({ run: ': faulty' })).status).toMatchObject({
      code: Code.ABORTED,
      message: expect.stringContaining('bubblewrap failed'),
    });
    expect(sleep.isRunning()).toBe(false);
  });

  test('that was still being set up when its worker was killed is ended by the next', async () => {
    const [server, sleep] = [await testServer(), longSleep()];
    const first = await workerProcess(server.grpcUrl, ['--sandbox', 'bubblewrap'], {
      env: withFaultyBubblewrap(sleep.command),
    });
    const { done } = await server.client.start(await server.client.action({ run: ': faulty' }));
    await expect.poll(sleep.isRunning).toBe(true);
    first.child.kill('SIGKILL');
    await first.exited;
    expect(sleep.isRunning()).toBe(true);
    kiln(['worker', '--remote', server.grpcUrl, '--work-dir', first.workDir]);
    expect((await done).result.exitCode).toBe(0);
    expect(sleep.isRunning()).toBe(false);
  });
});
