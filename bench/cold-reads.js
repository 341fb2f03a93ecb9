// Reads at random from a store that is several times as large as the memory that its server may use, page cache
// included, and compares Kiln with bazel-remote under the same limit. It needs the right to make a memory cgroup.
//
//   node bench/cold-reads.js --bazel-remote PROGRAM
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { KiB, MiB, parseSize } from '../dist/lib/units.js';
import { measureInTurns, syncFirst } from './measure.js';
import { createMemoryCgroup } from './memory-cgroup.js';
import { formatNumber, formatRate, markIfMissed, printGrowthHeader, printRow } from './report.js';
import { connectTarget, scratchDirectory, spawnServer, startKiln } from './server.js';
import { smallLoads } from './small-loads.js';

const { values: flags } = parseArgs({
  options: {
    'bazel-remote': { type: 'string', default: 'bazel-remote' },
    cgroup: { type: 'string' },
    memory: { type: 'string', default: '384M' },
    keys: { type: 'string', default: '100000' },
    size: { type: 'string', default: '16K' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
  },
});

const memory = parseSize(flags.memory);
const keys = Number(flags.keys);
const size = parseSize(flags.size);

async function findFreePort() {
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address();
  await once(listener.close(), 'close');
  return port;
}

async function startBazelRemote(launcher) {
  const port = await findFreePort();
  const httpAddress = `127.0.0.1:${await findFreePort()}`;
  const command = [
    ...[flags['bazel-remote'], '--dir', scratchDirectory(), '--max_size', '100', '--storage_mode', 'uncompressed'],
    ...['--grpc_address', `127.0.0.1:${port}`, '--http_address', httpAddress, '--access_log_level', 'none'],
  ];
  const child = spawnServer([...launcher, ...command], 'ignore');
  for (let attempt = 0; attempt < 100 && child.exitCode === null; attempt++) {
    const isListening = await fetch(`http://${httpAddress}/status`).catch(() => false);
    await setTimeout(200);
    if (isListening) return { port, child };
  }
  throw new Error(`${flags['bazel-remote']} did not start: give the program's path with --bazel-remote`);
}

const peer = await startBazelRemote(createMemoryCgroup(memory, flags.cgroup));
const kiln = await startKiln(['--slots', '0', '--max-size', '100G'], {
  launcher: createMemoryCgroup(memory, flags.cgroup),
});
const targets = [connectTarget(kiln), connectTarget(peer, { name: 'bazel-remote' })];
const loads = smallLoads({ keys, size });
const schedule = { rounds: Number(flags.rounds), turnMs: 1000 * flags.seconds, aroundTurn: syncFirst };

/** The bytes that came from the disk show that the reads did miss the page cache. */
function describe({ rate, unit, p99Ms, diskReadBytes }) {
  const fromDisk = `${formatNumber(diskReadBytes / KiB)} KiB from disk each`;
  return `${formatRate(rate, unit)} (p99 ${formatNumber(p99Ms)} ms, ${fromDisk})`;
}

const setting = `${formatNumber((keys * size) / MiB)} MiB stored and ${formatNumber(memory / MiB)} MiB of memory`;
printGrowthHeader();
for (const [name, title] of Object.entries({ read: 'Single', 'read-batch': 'Batched' })) {
  const [ours, theirs] = await measureInTurns(targets, loads[name], schedule);
  const ratio = ours.rate / theirs.rate;
  printRow(
    `${title} ${size / KiB} KiB reads with ${setting}, against bazel-remote`,
    markIfMissed(`${describe(ours)} against ${describe(theirs)}: ${ratio.toFixed(2)} times`, ratio >= 1),
    '1',
  );
}
process.exit();
