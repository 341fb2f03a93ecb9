import { expect, test } from 'vitest';
import { WORKLOAD_NAMES } from '../../../src/app/loadgen/names.ts';
import { kiln, serverProcess } from '../../support/processes.ts';
import { testServer } from '../../support/server.ts';

test('kiln bench runs every workload against the server in KILN_REMOTE', async () => {
  const { grpcUrl } = await serverProcess();
  const args = ['bench', '--json', '--duration', '50ms', '--large-size', '5M'];
  const { code, stdout } = await kiln(args, { env: { KILN_REMOTE: grpcUrl } }).exited;
  const results = JSON.parse(stdout);
  expect([code, ...results.map(({ workload }) => workload)]).toEqual([0, ...WORKLOAD_NAMES]);
  for (const { calls, p50Ms, p99Ms } of results) {
    expect(calls).toBeGreaterThan(0);
    expect(p99Ms).toBeGreaterThanOrEqual(p50Ms);
  }
});

test('kiln bench reports which workload failed, and that a server is unreachable', async () => {
  const { grpcUrl, drain } = await testServer({ maxSize: 16 * 1024 * 1024 });
  const bench = () => kiln(['bench', '--remote', grpcUrl, '--only', 'upload']).exited;
  expect(await bench()).toMatchObject({ code: 1, stderr: expect.stringMatching(/kiln: upload: .*blob-size/) });
  await drain();
  expect(await bench()).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^kiln: cannot reach \S+ connect ECONNREFUSED \S+ start the server, .*\n$/),
  });
});
