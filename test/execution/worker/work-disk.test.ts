import { expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { createExt4Image, mountExt4Image } from '../../support/disk.ts';
import { kiln, workerProcess } from '../../support/processes.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['overlay', 'ext4'], "a worker's disk", () => {
  const mountDisk = async (options = []) => mountExt4Image(await createExt4Image({ size: 64 * MiB }), { options });

  test('must allow programs, or the worker does not start', async () => {
    const { grpcUrl } = await testServer();
    const workDir = `${await mountDisk(['noexec'])}/work`;
    const worker = kiln(['worker', '--remote', grpcUrl, '--work-dir', workDir]);
    expect(await worker.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('mounted noexec') });
  });

  test.each(['true', 'false'])('gives up idle inputs, and refuses too many (share-inputs=%s)', async (share) => {
    const { client, grpcUrl } = await testServer({ maxSize: 512 * MiB });
    await workerProcess(grpcUrl, ['--slots', '4'], { under: await mountDisk() });
    const platform = { 'share-inputs': share };
    const createInputs = (count) =>
      Object.fromEntries(Array.from({ length: count }, (_, n) => [`f${n}`, blob(5 * MiB).data]));

    for (let round = 0; round < 4; round++) {
      expect((await client.run({ platform, inputs: createInputs(4), run: 'ls | wc -l' })).stdout).toBe('4\n');
    }
    // This is over half of what is free beside the idle inputs.
    const write = 'head -c 20M /dev/zero >/tmp/big; sleep 0.2; echo written';
    expect((await client.run({ platform, run: write })).stdout).toBe('written\n');
    const { status } = await client.run({ platform, inputs: createInputs(8) });
    expect(status.message).toContain("the action's inputs need 40 MiB more disk space");
  });
});
