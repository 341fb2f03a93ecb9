// Reads at random from a store that is several times as large as the memory that its server may use, page cache
// included, and compares Kiln with bazel-remote under the same limit. It needs the right to make a memory cgroup.
//
//   node dist-bench/cold-reads.js --bazel-remote PROGRAM
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { KiB, MiB, parseSize } from '../dist/lib/units.js';
import { type LoadResult, measureInTurns, syncFirst } from './measure.ts';
import { createMemoryCgroup } from './memory-cgroup.ts';
import { formatNumber, formatRate, markIfMissed, printGrowthHeader, printRow } from './report.ts';
import { connectTarget, createScratchDirectory, type ServerProcess, spawnServer, startKiln } from './server.ts';
import { createSmallLoads } from './small-loads.ts';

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

async function findFreePort(): Promise<number> {
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), 'close');
  return port;
}

async function startBazelRemote(launcher: readonly string[]): Promise<ServerProcess> {
  const port = await findFreePort();
  const httpAddress = `127.0.0.1:${await findFreePort()}`;
  const command = [
    ...[
      flags['bazel-remote'],
      '--dir',
      createScratchDirectory(),
      '--max_size',
      '100',
      '--storage_mode',
      'uncompressed',
    ],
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
const targets = [connectTarget(kiln), connectTarget(peer, { name: 'bazel-remote' })] as const;
const loads = createSmallLoads({ keys, size });
const schedule = { rounds: Number(flags.rounds), turnMs: 1000 * Number(flags.seconds), aroundTurn: syncFirst };

/** The bytes that came from the disk show that the reads did miss the page cache. */
function describe({ rate, unit, p99Ms, diskReadBytes }: LoadResult): string {
  const fromDisk = `${formatNumber(diskReadBytes / KiB)} KiB from disk each`;
  return `${formatRate(rate, unit)} (p99 ${formatNumber(p99Ms)} ms, ${fromDisk})`;
}

const setting = `${formatNumber((keys * size) / MiB)} MiB stored and ${formatNumber(memory / MiB)} MiB of memory`;
printGrowthHeader();
for (const [title, load] of Object.entries({ Single: loads.read, Batched: loads['read-batch'] })) {
  const [ours, theirs] = await measureInTurns(targets, load, schedule);
  const ratio = ours.rate / theirs.rate;
  printRow(
    `${title} ${size / KiB} KiB reads with ${setting}, against bazel-remote`,
    markIfMissed(`${describe(ours)} against ${describe(theirs)}: ${ratio.toFixed(2)} times`, ratio >= 1),
    '1',
  );
}
process.exit();
