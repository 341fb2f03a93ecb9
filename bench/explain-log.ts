// Measures the explanation of a build that has only a cache and an execution log, after an edit to a header that most of
// its actions include. Each --spawns gets a server of its own. It needs Linux.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import type { Explanation } from '../dist/builds/explain/views.js';
import { SqliteHandle } from '../dist/lib/db/sqlite-driver.js';
import { MINUTE, MiB } from '../dist/lib/units.js';
import { BASE_HEADER, generateProject, SPAWNS_PER_PACKAGE } from './cpp-project.ts';
import { LatencyProbe } from './latency-probe.ts';
import { publishEvents, runSpawns, uploadLog } from './logged-build.ts';
import { readPeakResidentMiB } from './process-usage.ts';
import { formatNumber, markIfMissed, printHeader, printRow, printVerdict } from './report.ts';
import { connectTarget, fetchBuild, type KilnProcess, startKiln } from './server.ts';
import { percentile } from './statistics.ts';
import { checkAnswer } from './target.ts';

const { values: flags } = parseArgs({
  options: {
    spawns: { type: 'string', multiple: true, default: ['10000', '100000'] },
    'idle-seconds': { type: 'string', default: '5' },
  },
});

const MAX_SECONDS = 10;
const MAX_MIB = 500;
const MAX_SLOWDOWN = 5;
/** Growth counts as linear if the time for each spawn rises by at most this factor. */
const MAX_GROWTH = 1.25;
const BACKGROUND_TIMEOUT = 10 * MINUTE;
const INDEXING_HAS_STARTED = 'unexplained = 1 or unsettled = 0';
const HAS_SETTLED = 'unexplained = 0 and unsettled = 0';

interface Phase {
  readonly seconds: number;
  readonly peakMiB: number;
  readonly p99Ms: number;
}

/** Waits until a build's row meets a condition. The API does not say when background work starts. */
async function waitForBuild({ dataDir }: KilnProcess, id: string, condition: string): Promise<void> {
  const db = new SqliteHandle(join(dataDir, 'builds.sqlite'), { readOnly: true, busyTimeoutMs: MINUTE });
  const query = db.prepare(`select 1 from kiln_builds where id = ? and (${condition})`);
  for (const deadline = Date.now() + BACKGROUND_TIMEOUT; query.all([id]).length === 0; await setTimeout(50)) {
    checkAnswer(Date.now() < deadline, `the build ${id} never had ${condition}`);
  }
  db.close();
}

async function measurePhase({ child }: KilnProcess, probe: LatencyProbe, work: () => Promise<unknown>): Promise<Phase> {
  // This resets the process's peak resident memory to its current one.
  writeFileSync(`/proc/${child.pid}/clear_refs`, '5');
  let seconds = 0;
  const latencies = await probe.during(async () => {
    const startedAt = performance.now();
    await work();
    seconds = (performance.now() - startedAt) / 1000;
  });
  return { seconds, peakMiB: readPeakResidentMiB(child.pid), p99Ms: percentile(latencies, 99) };
}

async function checkExplanation({ httpUrl }: KilnProcess, id: string, misses: number): Promise<void> {
  const response = await fetch(`${httpUrl}/api/builds/${id}/explain`);
  if (!response.ok) throw new Error(`the explanation failed: ${await response.text()}`);
  const { causes } = (await response.json()) as Explanation;
  const found = JSON.stringify(causes.map(({ changed, actions, certain }) => ({ changed, actions, certain })));
  const expected = JSON.stringify([{ changed: [BASE_HEADER], actions: misses, certain: true }]);
  checkAnswer(found === expected, `the causes are ${found.slice(0, 1000)}, not ${expected}`);
}

/** Prints the rows of one size, and returns the seconds that its explanation took. */
async function measureSize(spawns: number): Promise<number> {
  const server = await startKiln(['--slots', '0']);
  const target = connectTarget(server);
  const probe = new LatencyProbe(target);
  const runBuild = async (id: string) => {
    const packages = generateProject(Math.ceil(spawns / SPAWNS_PER_PACKAGE), id);
    const misses = await runSpawns(target, id, packages);
    return { misses, log: await uploadLog(server, packages) };
  };
  const idle = await measurePhase(server, probe, () => setTimeout(1000 * Number(flags['idle-seconds'])));

  await publishEvents(target, 'baseline', (await runBuild('baseline')).log.uri);
  await waitForBuild(server, 'baseline', HAS_SETTLED);
  const { misses, log } = await runBuild('edited');
  const explaining = await measurePhase(server, probe, async () => {
    await publishEvents(target, 'edited', log.uri);
    await checkExplanation(server, 'edited', misses);
  });
  await waitForBuild(server, 'edited', INDEXING_HAS_STARTED);
  const indexing = await measurePhase(server, probe, () => waitForBuild(server, 'edited', HAS_SETTLED));
  checkAnswer((await fetchBuild(server, 'edited')).counts.dropped === 0, 'some requests were not recorded');

  const printPhase = (name: string, { seconds, peakMiB, p99Ms }: Phase, maxSeconds = Number.POSITIVE_INFINITY): void =>
    printRow(
      formatNumber(spawns),
      name,
      markIfMissed(formatNumber(seconds), seconds < maxSeconds),
      markIfMissed(formatNumber(peakMiB), peakMiB < MAX_MIB),
      formatNumber(peakMiB - idle.peakMiB),
      formatNumber(p99Ms),
      markIfMissed(formatNumber(p99Ms / idle.p99Ms), p99Ms <= MAX_SLOWDOWN * idle.p99Ms),
    );
  printPhase('Idle', idle);
  printPhase(
    `Explaining ${formatNumber(misses)} misses from ${formatNumber(log.size / MiB)} MiB`,
    explaining,
    MAX_SECONDS,
  );
  printPhase('Compacting and indexing', indexing);
  target.close();
  await probe.close();
  await server.stop();
  return explaining.seconds;
}

printHeader('Spawns', 'Phase', 'Seconds', 'Peak RSS, MiB', 'Above idle', 'Cache p99, ms', 'Against idle');
const msPerSpawn: number[] = [];
for (const spawns of flags.spawns.map(Number)) msPerSpawn.push((1000 * (await measureSize(spawns))) / spawns);
console.log();
if (msPerSpawn.length > 1) {
  const growth = (msPerSpawn.at(-1) as number) / (msPerSpawn[0] as number);
  const times = msPerSpawn.map(formatNumber).join(', then ');
  printVerdict(growth <= MAX_GROWTH, `a spawn takes ${times} ms: ${formatNumber(growth)} times; at most ${MAX_GROWTH}`);
}
process.exit();
