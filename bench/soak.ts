// Keeps the three deployments of the fault run under load at once, and injects every fault that kills no process. It
// reports each process's memory and file descriptors in each third of the time. It needs what test/system/faults needs.
//
//   KILN_SOAK_MINUTES=30 npx vitest run --config bench/vitest.config.js
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { MINUTE, SECOND } from '../src/lib/units.ts';
import { thisTest } from '../test/support/scope.ts';
import { DEPLOYMENTS } from '../test/system/faults/deployments/all.ts';
import { descriptorsOf } from '../test/system/faults/leftovers.ts';
import { FaultRun } from '../test/system/faults/run.ts';

const DURATION_MS = Number(process.env.KILN_SOAK_MINUTES ?? 30) * MINUTE;
const PAUSE_BETWEEN_ROUNDS_MS = 30 * SECOND;

/** Mapped files are left out, because the kernel reclaims their pages when it needs memory. */
function sampleUsage({ pid }) {
  const [, kibibytes] = /RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'));
  return { memory: kibibytes / 1024, descriptors: descriptorsOf(pid).length };
}

function getMedianPerThird(values) {
  const median = (part) => part.sort((a, b) => a - b)[part.length >> 1];
  return [0, 1, 2].map((third) => median(values.slice((third * values.length) / 3, ((third + 1) * values.length) / 3)));
}

function formatRow(name, samples) {
  const [memory, descriptors] = ['memory', 'descriptors'].map((what) =>
    getMedianPerThird(samples.map((sample) => sample[what])),
  );
  return `| ${name} | ${memory.map(Math.round).join(', ')} | ${(memory[2] / memory[1]).toFixed(2)} | ${descriptors.join(', ')} |`;
}

async function soak({ name, open }) {
  const run = await FaultRun.start(thisTest, open, process.env.KILN_TEST_SEED ?? 1);
  const { processes, faults } = run.deployment;
  const samples = [];
  const sampler = setInterval(() => samples.push(processes.map(sampleUsage)), 2 * SECOND);
  for (
    const end = Date.now() + DURATION_MS;
    Date.now() < end;
    await setTimeout(Math.min(PAUSE_BETWEEN_ROUNDS_MS, end - Date.now()))
  )
    await run.round(faults.filter(({ kills }) => !kills));
  clearInterval(sampler);
  const rows = processes.map((child, index) =>
    formatRow(
      `${name}: ${child.name}`,
      samples.map((all) => all[index]),
    ),
  );
  console.log(['| Process | MiB | Last third to middle | Descriptors |', ...rows].join('\n'));
  await run.audit();
  await run.close();
  console.log(`${name}\n${run.report}`);
  return run.report.violations;
}

test('the soak', { timeout: 2 * DURATION_MS + 10 * MINUTE }, async () => {
  expect((await Promise.all(DEPLOYMENTS.map(soak))).flat()).toEqual([]);
});
