// Fills one store with tiny blobs, and measures on the way how it grows: a look-up at 2 million against one in a store
// of 200,000, the memory for each value at 10 million, and the time to be ready after a kill during writes.
// --blobs scales all three sizes.
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { MiB } from '../dist/lib/units.js';
import { BlobSet, prepareLookup, storeBlobs, writeBatch } from './blobs.js';
import { measureInTurns, runClosedLoop } from './measure.js';
import { formatNumber, markIfMissed, printGrowthHeader, printRow } from './report.js';
import { connectTarget, readMetric, startKiln } from './server.js';
import { check } from './target.js';

const { values: flags } = parseArgs({
  options: { blobs: { type: 'string', default: '10000000' }, seconds: { type: 'string', default: '1' } },
});

const FLAGS = ['--slots', '0'];
const BLOB_SIZE = 32;
const FULL = Number(flags.blobs);
const MEDIUM = Math.ceil(FULL / 5);
const SMALL = Math.ceil(FULL / 50);
const HALF_LOOKUP = 500;
const LOOKUP_CALLS = Math.ceil(Math.min(SMALL, 200_000) / HALF_LOOKUP);

const blobs = new BlobSet(FULL, BLOB_SIZE);

/** Returns a load that asks for blobs from all over the first `count`, and for as many that were never stored. */
function lookupLoad(count) {
  const calls = Array.from({ length: LOOKUP_CALLS }, () =>
    prepareLookup({
      present: Array.from({ length: HALF_LOOKUP }, () => blobs.hash(Math.floor(count * Math.random()))),
      absent: new BlobSet(HALF_LOOKUP, BLOB_SIZE).hashes(),
      size: BLOB_SIZE,
    }),
  );
  let made = 0;
  return (target) => ({ call: () => calls[made++ % calls.length](target), items: 2 * HALF_LOOKUP, concurrency: 8 });
}

/** The fill names no build, so that the request log's memory and background work are not taken for the store's. */
const connectUnrecorded = (server) => connectTarget(server, { invocationId: '' });

async function compareLookups(largerServer) {
  const smallServer = await startKiln(FLAGS);
  await storeBlobs(connectUnrecorded(smallServer), blobs, 0, SMALL);
  const targets = [smallServer, largerServer].map(connectUnrecorded);
  const loads = [SMALL, MEDIUM].map(lookupLoad);
  const schedule = { rounds: 5, turnMs: 1000 * flags.seconds };
  const [small, larger] = await measureInTurns(targets, (target, index) => loads[index](target), schedule);
  smallServer.child.kill('SIGKILL');
  const ratio = small.rate / larger.rate;
  const times = `${formatNumber(1e6 / larger.rate)} µs against ${formatNumber(1e6 / small.rate)} µs`;
  const cpu = `${formatNumber(larger.cpuMicros / small.cpuMicros)} times the CPU`;
  printRow(
    `A look-up at ${formatNumber(MEDIUM)} values against ${formatNumber(SMALL)}`,
    markIfMissed(`${times}: ${ratio.toFixed(2)} times, and ${cpu}`, ratio <= 1.5),
    '1.5 times',
  );
}

function printMemory(when, usage, emptyUsage) {
  const bytesEach = (key) => (usage[key] - emptyUsage[key]) / FULL;
  const total = `${formatNumber(usage.memoryBytes / MiB)} MiB in all`;
  const mapped = `${formatNumber(bytesEach('residentBytes'))} bytes with mapped files`;
  printRow(
    `Memory for each value at ${formatNumber(FULL)}, ${when}`,
    markIfMissed(
      `${formatNumber(bytesEach('memoryBytes'))} bytes (${total}; ${mapped})`,
      bytesEach('memoryBytes') <= 64,
    ),
    '64 bytes',
  );
}

/** Kills the server while it takes writes, and returns the hashes of the last blobs that it acknowledged. */
async function killDuringWrites(server, target) {
  const acknowledged = [];
  const call = async () => {
    const batch = new BlobSet(HALF_LOOKUP, BLOB_SIZE);
    await writeBatch(target, batch, 0, batch.count);
    acknowledged.push(batch);
  };
  const load = { call, items: 1, concurrency: 16 };
  await runClosedLoop(load, 0);
  const writing = runClosedLoop(load, Number.POSITIVE_INFINITY).catch((error) => {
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
await storeBlobs(target, blobs, 0, MEDIUM);
await compareLookups(server);
await storeBlobs(target, blobs, MEDIUM, FULL);
printMemory('just after the fill', target.usage(), emptyUsage);

const lookUpAll = lookupLoad(FULL);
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
check((await readMetric(restarted, 'kiln_store_entries')) >= FULL, 'the store has lost values');
printMemory('after a restart and look-ups', restartedTarget.usage(), emptyUsage);
printRow(
  `Time to ready at ${formatNumber(FULL)} values, after \`kill -9\` during writes`,
  markIfMissed(`${formatNumber(seconds)} s`, seconds <= 5),
  '5 s',
);
process.exit();
