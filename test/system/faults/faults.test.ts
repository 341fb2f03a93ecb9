import { expect, onTestFailed, test } from 'vitest';
import { MINUTE } from '../../../src/lib/units.ts';
import { thisTest } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';
import { DEPLOYMENTS } from './deployments/all.ts';
import { FaultRun } from './run.ts';

const SEED = process.env.KILN_TEST_SEED ?? 1;
const ROUNDS = Number(process.env.KILN_FAULT_ROUNDS ?? 1);

for (const { name, open, tools } of DEPLOYMENTS) {
  describeWith(tools, name, () => {
    test('keeps its promises through every fault', { timeout: (5 + 2 * ROUNDS) * MINUTE }, async () => {
      const settings = `KILN_TEST_SEED=${SEED} KILN_FAULT_ROUNDS=${ROUNDS}`;
      onTestFailed(() => console.error(`To inject the same faults again: ${settings} npm test -- test/system/faults`));
      const run = await FaultRun.start(thisTest, open, SEED);
      for (let round = 0; round < ROUNDS && run.report.violations.length === 0; round++) await run.round();
      await run.audit();
      await run.close();
      console.log(`${name}, ${settings}\n${run.report}`);
      expect(run.report.violations).toEqual([]);
      expect(Object.keys(run.report.counts.faults)).toHaveLength(run.deployment.faults.length);
    });
  });
}
