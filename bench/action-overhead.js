// A no-op action's round trip through Kiln, against a bare spawn of the same sandbox. The two take turns.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { BubblewrapSandbox } from '../dist/execution/worker/sandbox/bubblewrap.js';
import { executeRemotely } from '../dist/transport/client/execution-client.js';
import { judge, scratchDirectory, startKiln, storeAction } from './server.js';

const WARM_UP = 300;
const ROUNDS = 1000;
const NO_OP = ['/bin/true'];

const server = await startKiln(['--sandbox', 'bubblewrap']);
const command = { arguments: NO_OP, environment: new Map(), workingDirectory: [] };
const launch = { command, root: scratchDirectory(), scratch: scratchDirectory(), network: false };
const { options, words } = new BubblewrapSandbox('bwrap', { mounts: [], hidden: [] }).prepareInvocation(launch);

async function bareSpawn() {
  const [code] = await once(spawn('bwrap', [...options, '--', ...words], { stdio: 'ignore' }), 'exit');
  if (code !== 0) throw new Error(`bubblewrap exited with ${code}`);
}

async function roundTrip(action) {
  const { result, status, cachedResult } = await executeRemotely(server.remote, action);
  if (result?.exitCode !== 0 || status?.code || cachedResult) throw new Error(`it did not run: ${status?.message}`);
}

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

const samples = { 'bare spawn': [], 'round trip': [] };
for (let round = 0; round < WARM_UP + ROUNDS; round++) {
  const action = await storeAction(server.cas, NO_OP);
  samples['bare spawn'].push(await timed(bareSpawn));
  samples['round trip'].push(await timed(() => roundTrip(action)));
}
await server.stop();

const [bare, kiln] = Object.entries(samples).map(([name, times]) => {
  const sorted = times.slice(WARM_UP).sort((a, b) => a - b);
  const [p50, p99] = [sorted[ROUNDS * 0.5], sorted[ROUNDS * 0.99]];
  console.log(`${name}: p50 ${p50.toFixed(1)} ms, p99 ${p99.toFixed(1)} ms`);
  return p50;
});
judge(kiln / bare <= 3, `the ratio of the medians is ${(kiln / bare).toFixed(2)}, and should be at most 3`);
