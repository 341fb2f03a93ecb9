// Times a `kiln remote build //...` that has nothing to do, against a cold one that has a full remote cache: on 2,000
// targets on the same runner and on a new one, and on the example workspace. It needs a host that can take snapshots.
// `--saves` also compares the bytes of a first snapshot with those that a snapshot uploads after a one-file edit.
import { execFile } from 'node:child_process';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs, promisify } from 'node:util';
import { COMPACTION_DELAY } from '../dist/builds/analysis/backlog.js';
import { MiB, parseSize } from '../dist/lib/units.js';
import { readUsage } from './process-usage.ts';
import { printVerdict } from './report.ts';
import { startRunnerProcess } from './runner.ts';
import { KILN_PROGRAM, startKiln } from './server.ts';
import { median } from './statistics.ts';
import { copyExampleWorkspace, generateWorkspace } from './workspace.ts';

const { values: flags } = parseArgs({
  options: {
    rounds: { type: 'string', default: '3' },
    packages: { type: 'string', default: '200' },
    saves: { type: 'boolean' },
  },
});
const ROUNDS = Number(flags.rounds);
/** What the log of each kind of run must show. */
const FILLING = /starting cold/;
const COLD = /starting cold.* processes: \d+ remote cache hit, \d+ internal\./s;
const LIVE = /reused the live workspace.*\(0 packages loaded.*1 process: 1 internal/s;
const RESUMED = /resumed the snapshot.*\(0 packages loaded.*1 process: 1 internal/s;

const server = await startKiln(['--slots', '0']);
let runner = await startRunnerProcess(server);

interface RunCost {
  readonly seconds: number;
  /** The bytes that the run's snapshot uploaded. */
  readonly bytes: number;
}

/**
 * Runs one build, whose log must match `expected`. Runs of a workspace with the same `key` share snapshots. It then
 * waits until the snapshot is saved and the server has analysed the build, so that every run starts on an idle machine.
 */
async function run(cwd: string, key: string | number, expected: RegExp): Promise<RunCost> {
  const options = ['--remote', `127.0.0.1:${server.port}`, '--json', `--runner_exec_properties=recycle-runner=${key}`];
  const args = [KILN_PROGRAM, 'remote', ...options, 'build', '//...'];
  const startedAt = performance.now();
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { cwd });
  const seconds = (performance.now() - startedAt) / 1000;
  if (!expected.test(stderr)) throw new Error(`not the run that was meant:\n${stderr}`);
  // The example's analysis is too small to disturb the next run.
  const analysis = cwd === large ? waitForAnalysis() : undefined;
  const [bytes] = await Promise.all([waitForSave(JSON.parse(stdout).invocationId), analysis]);
  return { seconds, bytes };
}

/** Returns the bytes that the run's snapshot uploaded. */
async function waitForSave(id: string): Promise<number> {
  for (const deadline = Date.now() + 120_000; Date.now() < deadline; await setTimeout(250)) {
    const log = await (await fetch(`${server.httpUrl}/api/builds/${id}/log`)).text();
    const [, uploaded] = /saved the snapshot .* of which (.*) were new/.exec(log) ?? [];
    if (uploaded) return parseSize(uploaded);
  }
  throw new Error('no snapshot was saved');
}

/** The analysis starts within a second after its delay, and is over when the server uses less than a tenth of a core. */
async function waitForAnalysis(): Promise<void> {
  await setTimeout(COMPACTION_DELAY + 1000);
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; ) {
    const before = readUsage(server.child.pid).cpuMs;
    await setTimeout(500);
    if (readUsage(server.child.pid).cpuMs - before < 50) return;
  }
}

function printRatio(description: string, warmRuns: RunCost[], coldRuns: RunCost[], target: number): void {
  const warm = median(warmRuns.map(({ seconds }) => seconds));
  const cold = median(coldRuns.map(({ seconds }) => seconds));
  const times = `${warm.toFixed(2)} s warm and ${cold.toFixed(1)} s cold`;
  printVerdict(warm / cold <= target, `${description}, ${times}: ${(warm / cold).toFixed(3)}; at most ${target}`);
}

const large = generateWorkspace(Number(flags.packages));
const example = copyExampleWorkspace();
// These runs fill the remote cache, and download the outputs, which no timed run then has to.
const first = await run(large, 'filling', FILLING);
await run(example, 'filling', FILLING);

const costs: Record<'cold' | 'live' | 'resumed' | 'exampleCold' | 'exampleLive', RunCost[]> = {
  cold: [],
  live: [],
  resumed: [],
  exampleCold: [],
  exampleLive: [],
};
for (let round = 0; round < ROUNDS; round++) {
  costs.exampleCold.push(await run(example, round, COLD));
  costs.exampleLive.push(await run(example, round, LIVE));
  costs.cold.push(await run(large, round, COLD));
  costs.live.push(await run(large, round, LIVE));
  // The new runner has an empty work directory, so it fetches every chunk from the server.
  await runner.stop();
  runner = await startRunnerProcess(server);
  costs.resumed.push(await run(large, round, RESUMED));
}
const targets = `${(Number(flags.packages) * 10).toLocaleString('en')} targets`;
printRatio(`${targets} on the same runner`, costs.live, costs.cold, 0.1);
printRatio(`${targets} on another runner`, costs.resumed, costs.cold, 0.2);
printRatio('the example on the same runner', costs.exampleLive, costs.exampleCold, 0.33);

if (flags.saves) {
  const uploads: number[] = [];
  for (let round = 0; round < ROUNDS; round++) {
    appendFileSync(join(large, `p${Number(flags.packages) - 1}/s0.txt`), `edit ${round}\n`);
    uploads.push((await run(large, 'filling', /\(0 packages loaded/)).bytes);
  }
  const formatMiB = (bytes: number) => (bytes / MiB).toFixed(1);
  const share = median(uploads) / first.bytes;
  const sizes = `${uploads.map(formatMiB).join(', ')} MiB, and the first ${formatMiB(first.bytes)}`;
  printVerdict(share <= 0.25, `saves after an edit upload ${sizes}: ${share.toFixed(2)}; at most 0.25`);
}
await runner.stop();
await server.stop();
