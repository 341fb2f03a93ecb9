// Compares a no-op action's round trip through Kiln with a bare spawn of the same sandbox. The two alternate.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { BubblewrapSandbox } from '../dist/execution/worker/sandbox/bubblewrap.js';
import { runAction, storeAction } from './actions.ts';
import { printVerdict } from './report.ts';
import { createScratchDirectory, startKiln } from './server.ts';
import { median, percentile } from './statistics.ts';

const WARM_UP_ROUNDS = 300;
const ROUNDS = 1000;
const NO_OP: [string] = ['/bin/true'];

const server = await startKiln(['--sandbox', 'bubblewrap']);
const options = new BubblewrapSandbox('bwrap', { mounts: [], hidden: [] }).prepareOptions({
  command: { arguments: NO_OP, environment: new Map(), workingDirectory: [] },
  root: createScratchDirectory(),
  scratch: createScratchDirectory(),
  network: false,
  stdout: '/dev/null',
  stderr: '/dev/null',
  signal: new AbortController().signal,
});

async function spawnSandbox(): Promise<void> {
  const [code] = await once(spawn('bwrap', [...options, '--', ...NO_OP], { stdio: 'ignore' }), 'exit');
  if (code !== 0) throw new Error(`bubblewrap exited with ${code}`);
}

async function measureMs(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** Prints the percentiles of the times after the warm-up, and returns their median. */
function printTimes(name: string, times: readonly number[]): number {
  const measured = times.slice(WARM_UP_ROUNDS);
  const p50 = median(measured);
  console.log(`${name}: p50 ${p50.toFixed(1)} ms, p99 ${percentile(measured, 99).toFixed(1)} ms`);
  return p50;
}

const spawnTimes: number[] = [];
const roundTripTimes: number[] = [];
for (let round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++) {
  const action = await storeAction(server, NO_OP);
  spawnTimes.push(await measureMs(spawnSandbox));
  roundTripTimes.push(await measureMs(() => runAction(server, action)));
}
await server.stop();

const spawnMs = printTimes('bare spawn', spawnTimes);
const ratio = printTimes('round trip', roundTripTimes) / spawnMs;
printVerdict(ratio <= 2, `the ratio of the medians is ${ratio.toFixed(2)}, and should be at most 2`);
