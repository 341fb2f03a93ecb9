import { expect, test } from 'vitest';
import { testServer } from '../../support/server.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { trafficOf } from './traffic.ts';
import { digestsOf, newUser, sampleFiles } from './user.ts';

describeWith(['moon', 'git'], 'moon', () => {
  test('fills the cache with zstd, and another checkout gets the outputs and the log without running', async () => {
    const server = await testServer();
    const files = sampleFiles('app/in');
    const project = {
      ...files,
      '.gitignore': '.moon/cache\nout\nran\n',
      '.moon/workspace.yml': JSON.stringify({
        projects: ['app'],
        telemetry: false,
        remote: { host: server.grpcUrl, cache: { instanceName: 'moon', compression: 'zstd' } },
      }),
      'app/moon.yml': JSON.stringify({
        tasks: { copy: { script: 'cp -r in out && touch ran && echo all-copied', inputs: ['in'], outputs: ['out'] } },
      }),
    };
    async function build() {
      const user = newUser(project, { env: { MOON_TOOLCHAIN_FORCE_GLOBALS: 'true', MOON_NO_ACTIONS: 'true' } });
      await user.run('git', 'init', '-b', 'master');
      await user.run('git', 'add', '.');
      await user.run('git', '-c', 'user.name=A', '-c', 'user.email=a@example.com', 'commit', '-m', 'Start');
      return { ...user, ...(await user.run(clientProgram('moon'), 'run', 'app:copy')) };
    }

    const first = await build();
    expect(first.digestsUnder('app')).toHaveProperty(['app/ran']);
    const second = await build();
    expect(second.stdout).toContain('all-copied');
    expect(second.digestsUnder('app')).not.toHaveProperty(['app/ran']);
    expect(Object.values(second.digestsUnder('app/out')).sort()).toEqual(Object.values(digestsOf(files)).sort());

    const traffic = await trafficOf(server);
    expect([traffic.hits('action'), traffic.refusals]).toEqual([1, []]);
    for (const method of ['Write', 'Read']) {
      expect(traffic.bytes(method) / files['app/in/large'].length, method).toBeCloseTo(0.5, 0.5);
    }
  });
});
