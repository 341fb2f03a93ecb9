import { expect, test } from 'vitest';
import { serverProcess } from '../../support/processes.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { trafficOf } from './traffic.ts';
import { digestsOf, largeText, newUser } from './user.ts';

const step = (fields) => ({
  type: 'generic',
  env: { type: 'singleton_map', key: 'PATH', value: '/usr/bin' },
  ...fields,
});
const TARGETS = JSON.stringify({
  shout: step({ deps: ['large'], outs: ['loud'], cmds: ['tr a-z A-Z <large >loud'] }),
  // No link: before 1.6.3, justbuild looks for a link's target as a blob, which the protocol does not store.
  pack: step({
    deps: ['shout'],
    out_dirs: ['dir'],
    cmds: ['mkdir -p dir/sub', 'cp loud dir/sub/copy', 'touch dir/empty'],
  }),
  broken: step({ outs: ['never'], cmds: ['echo no-$((6 * 7)) >&2', 'exit 3'] }),
});

describeWith(['justbuild'], 'justbuild', () => {
  test('executes remotely, hits the cache from another checkout, and shows a failure', async () => {
    const server = await serverProcess();
    const large = largeText();
    async function install(target) {
      const user = newUser({ ROOT: '', TARGETS, large });
      const args = ['install', '--compatible', '-r', `127.0.0.1:${server.port}`, '-o', user.path('out'), target];
      return { ...user, ...(await user.run(clientProgram('justbuild'), ...args)) };
    }

    for (const hits of [0, 2]) {
      const user = await install('pack');
      expect(user.stderr).toContain(`Processed 2 actions, ${hits} cache hits`);
      expect(user.digestsUnder('out')).toEqual(
        digestsOf({ 'out/dir/sub/copy': large.toUpperCase(), 'out/dir/empty': '' }),
      );
      expect(await trafficOf(server)).toMatchObject({ jobs: 2, refusals: [] });
    }
    await expect(install('broken')).rejects.toThrow('no-42');
  });
});
