// Compares a full store, which must evict to take a write, with one that has room: the rate of writes, and then the p99
// of a small call while one client writes without a pause, against that on the idle server. The same call to the other
// server meanwhile shows how much of that is a wait for the machine's cores.
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { MiB, parseSize } from '../dist/lib/units.js';
import { BlobSet, storeBlobs } from './blobs.js';
import { largeLoads } from './large-loads.js';
import { LatencyProbe, percentile } from './latency-probe.js';
import { measureInTurns, runClosedLoop } from './measure.js';
import { formatNumber, formatRate, markIfMissed, printGrowthHeader, printRow } from './report.js';
import { connectTarget, readMetric, startKiln } from './server.js';
import { smallLoads } from './small-loads.js';
import { check } from './target.js';

const { values: flags } = parseArgs({
  options: {
    'max-size': { type: 'string', default: '512M' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
  },
});

const maxSize = parseSize(flags['max-size']);
const rounds = Number(flags.rounds);
const turnMs = 1000 * flags.seconds;
const uploadSize = Math.min(64 * MiB, maxSize / 8);
const loads = { ...smallLoads({ keys: 100 }), ...largeLoads({ size: uploadSize }) };
const TITLES = {
  'write-batch': 'batched 2 KiB writes',
  write: 'single 2 KiB writes',
  upload: `${uploadSize / MiB} MiB uploads`,
};

const roomyServer = await startKiln(['--slots', '0', '--max-size', '100G']);
const fullServer = await startKiln(['--slots', '0', '--max-size', flags['max-size']]);
const roomy = connectTarget(roomyServer);
const full = connectTarget(fullServer);
const probe = new LatencyProbe(full);
const bystanderProbe = new LatencyProbe(roomy);
const countEvictions = (server) => readMetric(server, 'kiln_store_evictions_total');

async function compareRates(name) {
  const [empty, evicting] = await measureInTurns([roomy, full], loads[name], { rounds, turnMs });
  const ratio = evicting.meanRate / empty.meanRate;
  const rates = `${formatRate(evicting.meanRate, evicting.unit)} against ${formatNumber(empty.meanRate)}`;
  printRow(
    `A full store that is evicting against an empty one: ${TITLES[name]}`,
    markIfMissed(`${rates}: ${ratio.toFixed(2)} times`, ratio >= 0.7),
    '0.7 times',
  );
}

async function compareLatencies(name) {
  const writer = { ...(await loads[name](full)), concurrency: 1 };
  const idle = [];
  const busy = [];
  const bystander = [];
  for (let round = 0; round < rounds; round++) {
    // The pause lets the server finish what the last writes left for it to do.
    await setTimeout(turnMs / 2);
    idle.push(...(await probe.during(() => setTimeout(turnMs / 2))));
    busy.push(...(await probe.during(() => runClosedLoop(writer, turnMs))));
    bystander.push(...(await bystanderProbe.during(() => runClosedLoop(writer, turnMs))));
  }
  const idleMs = percentile(idle, 99);
  const busyMs = percentile(busy, 99);
  const times = `${formatNumber(busyMs)} ms against ${formatNumber(idleMs)} ms`;
  printRow(
    `The p99 of a small call there during ${TITLES[name]}, against idle`,
    markIfMissed(`${times}: ${(busyMs / idleMs).toFixed(1)} times`, busyMs <= 5 * idleMs),
    '5 times',
  );
  printRow('The same on an idle server beside it', `${formatNumber(percentile(bystander, 99))} ms`, '');
}

await storeBlobs(full, new BlobSet(Math.ceil((1.1 * maxSize) / 2048), 2048));
check((await countEvictions(fullServer)) > 0, 'the full store has evicted nothing');

// The uploads come last, since they would replace the small values that are the most work to evict.
printGrowthHeader();
await compareRates('write-batch');
await compareRates('write');
await compareLatencies('write-batch');
await compareRates('upload');
await compareLatencies('upload');
check((await countEvictions(roomyServer)) === 0, 'the store that should have room has evicted');
process.exit();
