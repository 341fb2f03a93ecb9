// Fills one store with tiny blobs, and measures how it scales: a look-up at 2 million values against one at 200,000,
// the memory per value at 10 million, and the time until it is ready after a kill during writes.
// --blobs scales all three sizes.
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { MiB } from '../dist/lib/units.js';
import { BlobSet, type LookupCall, prepareLookup, storeBlobs, writeBatch } from './blobs.ts';
import { type Load, measureInTurns, runClosedLoop } from './measure.ts';
import type { ProcessUsage } from './process-usage.ts';
import { formatNumber, markIfMissed, printGrowthHeader, printRow } from './report.ts';
import { connectTarget, type KilnProcess, readMetric, startKiln } from './server.ts';
import { checkAnswer, type Target } from './target.ts';

const { values: flags } = parseArgs({
  options: { blobs: { type: 'string', default: '10000000' }, seconds: { type: 'string', default: '1' } },
});

const FLAGS = ['--slots', '0'];
const BLOB_SIZE = 32;
const FULL_COUNT = Number(flags.blobs);
const MEDIUM_COUNT = Math.ceil(FULL_COUNT / 5);
const SMALL_COUNT = Math.ceil(FULL_COUNT / 50);
const HALF_LOOKUP = 500;
const LOOKUP_CALLS = Math.ceil(Math.min(SMALL_COUNT, 200_000) / HALF_LOOKUP);

const blobs = new BlobSet(FULL_COUNT, BLOB_SIZE);

/** Returns a load that asks for blobs from all over the first `count`, and for as many that were never stored. */
function createLookupLoad(count: number): (target: Target) => Load {
  const calls = Array.from({ length: LOOKUP_CALLS }, () =>
    prepareLookup({
      present: Array.from({ length: HALF_LOOKUP }, () => blobs.hash(Math.floor(count * Math.random()))),
      absent: new BlobSet(HALF_LOOKUP, BLOB_SIZE).hashes(),
      size: BLOB_SIZE,
    }),
  );
  let made = 0;
  return (target) => ({
    call: () => (calls[made++ % calls.length] as LookupCall)(target),
    items: 2 * HALF_LOOKUP,
    unit: 'digests',
    concurrency: 8,
  });
}

/** These calls name no build, so that the request log's memory and background work are not counted as the store's. */
const connectUnrecorded = (server: KilnProcess) => connectTarget(server, { invocationId: '' });

async function compareLookups(largerServer: KilnProcess): Promise<void> {
  const smallServer = await startKiln(FLAGS);
  await storeBlobs(connectUnrecorded(smallServer), blobs, 0, SMALL_COUNT);
  const targets = [connectUnrecorded(smallServer), connectUnrecorded(largerServer)] as const;
  const prepare = (target: Target) => createLookupLoad(target === targets[0] ? SMALL_COUNT : MEDIUM_COUNT)(target);
  const [small, larger] = await measureInTurns(targets, prepare, { rounds: 5, turnMs: 1000 * Number(flags.seconds) });
  smallServer.child.kill('SIGKILL');
  const ratio = small.rate / larger.rate;
  const times = `${formatNumber(1e6 / larger.rate)} µs against ${formatNumber(1e6 / small.rate)} µs`;
  const cpu = `${formatNumber(larger.cpuMicros / small.cpuMicros)} times the CPU`;
  printRow(
    `A look-up at ${formatNumber(MEDIUM_COUNT)} values against ${formatNumber(SMALL_COUNT)}`,
    markIfMissed(`${times}: ${ratio.toFixed(2)} times, and ${cpu}`, ratio <= 1.5),
    '1.5 times',
  );
}

function printMemory(when: string, usage: ProcessUsage, emptyUsage: ProcessUsage): void {
  const bytesEach = (key: keyof ProcessUsage) => (usage[key] - emptyUsage[key]) / FULL_COUNT;
  const total = `${formatNumber(usage.memoryBytes / MiB)} MiB in all`;
  const mapped = `${formatNumber(bytesEach('residentBytes'))} bytes with mapped files`;
  printRow(
    `Memory for each value at ${formatNumber(FULL_COUNT)}, ${when}`,
    markIfMissed(
      `${formatNumber(bytesEach('memoryBytes'))} bytes (${total}; ${mapped})`,
      bytesEach('memoryBytes') <= 64,
    ),
    '64 bytes',
  );
}

/** Kills the server while it takes writes, and returns the hashes of the last blobs that it acknowledged. */
async function killDuringWrites(server: KilnProcess, target: Target): Promise<string[]> {
  const acknowledged: BlobSet[] = [];
  const call = async () => {
    const batch = new BlobSet(HALF_LOOKUP, BLOB_SIZE);
    await writeBatch(target, batch, 0, batch.count);
    acknowledged.push(batch);
  };
  const load = { call, items: 1, unit: 'batches', concurrency: 16 };
  await runClosedLoop(load, 0);
  const writing = runClosedLoop(load, Number.POSITIVE_INFINITY).catch((error: unknown) => {
    if (!server.child.killed) throw error;
  });
  await Promise.race([writing, setTimeout(500)]);
  server.child.kill('SIGKILL');
  await Promise.all([writing, server.exited]);
  return acknowledged.slice(-16).flatMap((batch) => batch.hashes());
}

printGrowthHeader();
const server = await startKiln(FLAGS);
const target = connectUnrecorded(server);
const emptyUsage = target.usage();
await storeBlobs(target, blobs, 0, MEDIUM_COUNT);
await compareLookups(server);
await storeBlobs(target, blobs, MEDIUM_COUNT, FULL_COUNT);
printMemory('just after the fill', target.usage(), emptyUsage);

const lookUpAll = createLookupLoad(FULL_COUNT);
const lastWritten = await killDuringWrites(server, target);
const lookUpLast = prepareLookup({ present: lastWritten, absent: [], size: BLOB_SIZE });

// The server counts as ready once it has found the last blobs that it acknowledged.
const restartedAt = performance.now();
const restarted = await startKiln(FLAGS, { dataDir: server.dataDir });
const restartedTarget = connectUnrecorded(restarted);
await lookUpLast(restartedTarget);
const seconds = (performance.now() - restartedAt) / 1000;

const { call } = lookUpAll(restartedTarget);
for (let count = 0; count < LOOKUP_CALLS; count++) await call();
checkAnswer((await readMetric(restarted, 'kiln_store_entries')) >= FULL_COUNT, 'the store has lost values');
printMemory('after a restart and look-ups', restartedTarget.usage(), emptyUsage);
printRow(
  `Time to ready at ${formatNumber(FULL_COUNT)} values, after \`kill -9\` during writes`,
  markIfMissed(`${formatNumber(seconds)} s`, seconds <= 5),
  '5 s',
);
process.exit();
