import { expect, test } from 'vitest';
import { parseDigestText } from '../../../src/protocol/resource-name.ts';
import { blob } from '../../support/blobs.ts';
import { tree } from '../../support/client.ts';
import { serverProcess } from '../../support/processes.ts';
import { testServer } from '../../support/server.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { trafficOf } from './traffic.ts';
import { digestsOf, largeText, newUser, sampleFiles } from './user.ts';

const sdk = (user, { grpcUrl }, ...args) => user.run(clientProgram('go-sdk'), new URL(grpcUrl).host, ...args);

describeWith(['go-sdk'], 'the Go SDK', () => {
  test.each(['', 'a-tool-of-ours'])('uploads a folder with zstd, as the tool %j', async (tool) => {
    const [server, large] = [await testServer(), largeText()];
    const user = newUser({ large, small: 'small' });
    const { stdout } = await sdk(user, server, 'upload', user.path(), tool);
    const root = tree({ large, small: 'small' });
    expect(parseDigestText(stdout.trim(), 'root')).toEqual(root.digest);
    expect(await server.client.cas.findMissing([root, blob(large), blob('small')].map(({ digest }) => digest))).toEqual(
      [],
    );
    expect((await trafficOf(server)).bytes('Write') / large.length).toBeCloseTo(0.5, 0.5);
  });

  test('executes with zstd, and hits the cache from another folder', async () => {
    const [server, files] = [await serverProcess(), sampleFiles('in')];
    for (const status of ['SuccessResultStatus', 'CacheHitResultStatus']) {
      const user = newUser(files);
      const { stdout } = await sdk(user, server, 'run', user.path(), 'mkdir -p out && cp -r in out && echo copied');
      expect(stdout).toBe(`copied\n${status}\n`);
      expect(user.digestsUnder('out/in', 'out')).toEqual(digestsOf(files));
    }
    expect(await trafficOf(server)).toMatchObject({ jobs: 1, refusals: [] });
  });
});
