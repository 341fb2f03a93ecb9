// Compares the write rate of a full store, which must evict, with that of a store that has room. Then it compares the
// p99 of a small call to the full store while one client writes continuously with the p99 when the server is idle. The
// same call to the other, idle server shows how much of the difference is a wait for the machine's cores.
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { MiB, parseSize } from '../dist/lib/units.js';
import { BlobSet, storeBlobs } from './blobs.ts';
import { createLargeLoads } from './large-loads.ts';
import { LatencyProbe } from './latency-probe.ts';
import { measureInTurns, runClosedLoop } from './measure.ts';
import { formatNumber, formatRate, markIfMissed, printGrowthHeader, printRow } from './report.ts';
import { connectTarget, type KilnProcess, readMetric, startKiln } from './server.ts';
import { createSmallLoads } from './small-loads.ts';
import { percentile } from './statistics.ts';
import { checkAnswer } from './target.ts';

const { values: flags } = parseArgs({
  options: {
    'max-size': { type: 'string', default: '512M' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
  },
});

const maxSize = parseSize(flags['max-size']);
const rounds = Number(flags.rounds);
const turnMs = 1000 * Number(flags.seconds);
const uploadSize = Math.min(64 * MiB, maxSize / 8);
const loads = { ...createSmallLoads({ keys: 100 }), ...createLargeLoads({ size: uploadSize }) };
const TITLES = {
  'write-batch': 'batched 2 KiB writes',
  write: 'single 2 KiB writes',
  upload: `${uploadSize / MiB} MiB uploads`,
};
type WriteLoadName = keyof typeof TITLES;

const roomyServer = await startKiln(['--slots', '0', '--max-size', '100G']);
const fullServer = await startKiln(['--slots', '0', '--max-size', flags['max-size']]);
const roomy = connectTarget(roomyServer);
const full = connectTarget(fullServer);
const probe = new LatencyProbe(full);
const bystanderProbe = new LatencyProbe(roomy);
const countEvictions = (server: KilnProcess) => readMetric(server, 'kiln_store_evictions_total');

async function compareRates(name: WriteLoadName): Promise<void> {
  const [empty, evicting] = await measureInTurns([roomy, full], loads[name], { rounds, turnMs });
  const ratio = evicting.meanRate / empty.meanRate;
  const rates = `${formatRate(evicting.meanRate, evicting.unit)} against ${formatNumber(empty.meanRate)}`;
  printRow(
    `A full store that is evicting against an empty one: ${TITLES[name]}`,
    markIfMissed(`${rates}: ${ratio.toFixed(2)} times`, ratio >= 0.7),
    '0.7 times',
  );
}

async function compareLatencies(name: WriteLoadName): Promise<void> {
  const writer = { ...(await loads[name](full)), concurrency: 1 };
  const idle = [];
  const busy = [];
  const bystander = [];
  for (let round = 0; round < rounds; round++) {
    // The pause lets the server finish the background work of the previous writes.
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
checkAnswer((await countEvictions(fullServer)) > 0, 'the full store has evicted nothing');

// The uploads come last, since they would replace the small values that are the most work to evict.
printGrowthHeader();
await compareRates('write-batch');
await compareRates('write');
await compareLatencies('write-batch');
await compareRates('upload');
await compareLatencies('upload');
checkAnswer((await countEvictions(roomyServer)) === 0, 'the store that should have room has evicted');
process.exit();
