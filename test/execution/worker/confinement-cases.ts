import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Operations } from '../../../src/protocol/proto/operations.ts';
import { longSleep } from '../../support/processes.ts';
import { thisTest } from '../../support/scope.ts';

/** Tests the isolation that bubblewrap adds. The worker was started with `--sandbox-mount` for `fixture.mounted`. */
export function confinementCases(fixture) {
  const run = (spec) => fixture.client.run(spec);

  test('there is no network, unless the platform asks for it', async () => {
    const listener = createServer((socket) => socket.end('reached\n'));
    await new Promise((resolve) => listener.listen(0, '127.0.0.1', resolve));
    thisTest.defer(() => listener.close());
    const args = ['bash', '-c', `cat </dev/tcp/127.0.0.1/${listener.address().port}`];
    expect(await run({ args })).toMatchObject({ stdout: '', result: { exitCode: 1 } });
    expect((await run({ args, platform: { network: 'on' } })).stdout).toBe('reached\n');
  });

  test('the system and the mounted directories are read-only, and the action has no capabilities', async () => {
    mkdirSync(join(fixture.mounted, 'tools'), { recursive: true, mode: 0o777 });
    writeFileSync(join(fixture.mounted, 'tools/version'), 'visible\n');
    const writable = `for path in / /usr /etc ${fixture.mounted}/tools; do test -w $path && echo $path; done`;
    const { stdout } = await run({
      run: `cat ${fixture.mounted}/tools/version; ${writable}; grep CapEff /proc/self/status`,
    });
    expect(stdout).toBe(`visible\nCapEff:\t${'0'.repeat(16)}\n`);
  });

  test("Kiln's directories are hidden, even inside one that is mounted", async () => {
    const { stdout } = await run({
      run: `ls -A ${fixture.worker.workDir} ${fixture.server.dataDir} /home /root /var/lib; echo end`,
    });
    expect(stdout).toBe(`${fixture.worker.workDir}:\nend\n`);
  });

  test('an action sees nothing of another, and has a /tmp of its own', async () => {
    const sleep = longSleep();
    const marker = `/tmp/kiln-marker-${process.pid}`;
    const { name } = await fixture.client.start(
      await fixture.client.action({ run: `touch ${marker} mine && ${sleep.command}` }),
    );
    thisTest.defer(() => fixture.client.call(Operations.method.cancelOperation, { name }));
    await expect.poll(sleep.isRunning).toBe(true);
    const { stdout } = await run({ run: `ls ${marker}; find /kiln /tmp -name mine; cat /proc/*/comm | grep -c sleep` });
    expect(stdout).toBe('0\n');
    expect(existsSync(marker)).toBe(false);
  });
}
