import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { link } from '../../support/client.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';

const INPUT_TIME = Date.UTC(2010, 0, 1) / 1000;
const RECYCLED = { 'recycle-runner': 'true' };

function historyCases(kind) {
  const scope = suiteScope();
  const fixture = {};
  beforeAll(async () => {
    fixture.server = await testServer({ scope });
    await testWorker(fixture.server.grpcUrl, { scope, sandbox: { kind, mounts: [], hidden: [] }, cacheSize: 32 * MiB });
  });
  const run = (spec) => fixture.server.client.run(spec);

  describe.each([
    ['a fresh root', undefined],
    ['a recycled workspace', RECYCLED],
  ])('in %s', (_, platform) => {
    test('every input has one time and a fixed mode, whatever ran before', async () => {
      const a = randomUUID();
      await run({ inputs: { a, b: 'old', dir: { gone: '' } }, run: 'chmod 700 dir; touch b', platform });
      const inputs = { a, b: randomUUID(), dir: { alias: link('../a'), large: blob(2 * MiB).data }, log: '' };
      const list = 'find . -printf "%p %m %T@\\n" | sort';
      const { stdout } = await run({ inputs, run: list, outputs: ['log', 'made/out'], platform });
      const modes = ['. 755', './a 444', './b 444', './dir 755', './dir/alias 777', './dir/large 444'];
      expect(stdout).toBe(
        [...modes, './log 644', './made 755'].map((entry) => `${entry} ${INPUT_TIME}.0000000000\n`).join(''),
      );
    });

    test.each([10, 2 * MiB])('inputs with the same %i bytes are distinct files', async (size) => {
      const { data } = blob(size);
      const inputs = { a: data, b: data, x: { c: data }, y: { c: data } };
      const command = 'tar -chf o.tar a b x/c y/c; tar -tvf o.tar | grep -c ^-; chmod +w a; echo >>a; cmp b x/c';
      for (let round = 0; round < 2; round++) {
        expect(await run({ inputs, run: command, platform })).toMatchObject({ stdout: '4\n', result: { exitCode: 0 } });
      }
    });
  });

  test('in a preserved workspace, an input that changed is newer than what was built from it', async () => {
    const client = fixture.server.connect({ instance: randomUUID() });
    const platform = { ...RECYCLED, 'preserve-workspace': 'true', 'clean-workspace-inputs': 'source' };
    const build = async (
      inputs,
      command = '[ built -nt source ] || cat source >built; stat -c %Y source same; cat built',
    ) => (await client.run({ inputs: { ...inputs, same: '' }, run: command, platform })).stdout.split('\n');
    expect(await build({ source: 'one' })).toEqual([`${INPUT_TIME}`, `${INPUT_TIME}`, 'one']);
    await build({}, ':');
    const [second, ...rest] = await build({ source: 'two' });
    expect(rest).toEqual([`${INPUT_TIME}`, 'two']);
    // Python compares a source's size and its mtime in whole seconds with those in the .pyc file.
    const [third, , built] = await build({ source: 'one' });
    expect([Number(third) > Number(second), built]).toEqual([true, 'one']);
  });
}

describe('inputs with no sandbox', () => historyCases('none'));
describeWith(['bubblewrap'], 'inputs with bubblewrap', () => historyCases('bubblewrap'));
