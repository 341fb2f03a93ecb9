// Keeps the three sites of the fault run busy at once, with each fault that ends none of their processes, and reports
// the memory and descriptors of each in every third of the time. It needs what test/system/faults needs.
//
//   KILN_SOAK_MINUTES=30 npx vitest run --config bench/vitest.config.js
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { MINUTE, SECOND } from '../src/lib/units.ts';
import { thisTest } from '../test/support/scope.ts';
import { descriptorsOf } from '../test/system/faults/leftovers.ts';
import { FaultRun } from '../test/system/faults/run.ts';
import { SITES } from '../test/system/faults/sites/all.ts';

const LENGTH = Number(process.env.KILN_SOAK_MINUTES ?? 30) * MINUTE;
const CALM = 30 * SECOND;

/** Mapped files are left out: the kernel takes them back when it needs the room. */
function sampleOf({ pid }) {
  const [, kibibytes] = /RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'));
  return { memory: kibibytes / 1024, descriptors: descriptorsOf(pid).length };
}

function mediansOfThirds(values) {
  const median = (part) => part.sort((a, b) => a - b)[part.length >> 1];
  return [0, 1, 2].map((third) => median(values.slice((third * values.length) / 3, ((third + 1) * values.length) / 3)));
}

function rowOf(name, samples) {
  const [memory, descriptors] = ['memory', 'descriptors'].map((what) =>
    mediansOfThirds(samples.map((sample) => sample[what])),
  );
  return `| ${name} | ${memory.map(Math.round).join(', ')} | ${(memory[2] / memory[1]).toFixed(2)} | ${descriptors.join(', ')} |`;
}

async function soak({ name, open }) {
  const run = await FaultRun.start(thisTest, open, process.env.KILN_TEST_SEED ?? 1);
  const { processes, faults } = run.site;
  const samples = [];
  const sampler = setInterval(() => samples.push(processes.map(sampleOf)), 2 * SECOND);
  for (const end = Date.now() + LENGTH; Date.now() < end; await setTimeout(Math.min(CALM, end - Date.now())))
    await run.round(faults.filter(({ kills }) => !kills));
  clearInterval(sampler);
  const rows = processes.map((part, index) =>
    rowOf(
      `${name}: ${part.name}`,
      samples.map((all) => all[index]),
    ),
  );
  console.log(['| Process | MiB | Last third to middle | Descriptors |', ...rows].join('\n'));
  await run.audit();
  await run.close();
  console.log(`${name}\n${run.tally}`);
  return run.tally.violations;
}

test('the soak', { timeout: 2 * LENGTH + 10 * MINUTE }, async () => {
  expect((await Promise.all(SITES.map(soak))).flat()).toEqual([]);
});
