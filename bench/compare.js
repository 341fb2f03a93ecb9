// Loads running servers in turns, checks their answers, and prints all figures and then the ratios beside their targets.
// The first server is compared with those whose names start with `bazel-remote` or `buildbarn`.
//
//   node bench/compare.js --server kiln=127.0.0.1:50051,pid=123 --server bazel-remote=127.0.0.1:9092,pid=456
//
// server.js describes --server. --only and --servers are patterns that choose loads and servers by name.
import { parseArgs } from 'node:util';
import { tuneHeap } from '../dist/app/server/heap.js';
import { MiB, parseSize } from '../dist/lib/units.js';
import { jobs } from './job-load.js';
import { largeLoads } from './large-loads.js';
import { measureInTurns, syncFirst } from './measure.js';
import { formatNumber, formatRate, markIfMissed, printHeader, printRow } from './report.js';
import { openTargets } from './server.js';
import { smallLoads } from './small-loads.js';

const { values: flags } = parseArgs({
  options: {
    server: { type: 'string', multiple: true },
    servers: { type: 'string', default: '' },
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
    keys: { type: 'string', default: '100000' },
    large: { type: 'string', default: '64M' },
    'upload-message': { type: 'string', default: '1M' },
    huffman: { type: 'boolean' },
    'no-sync': { type: 'boolean' },
  },
});

const PEERS = ['bazel-remote', 'buildbarn'];
const large = `${formatNumber(parseSize(flags.large) / MiB)} MiB`;

/**
 * Each load's title, and how many times as fast as each peer Kiln should be. The loads run in this order, so that the
 * writes cannot evict what the reads need.
 */
const GOALS = {
  'read-batch': ['2 KiB reads, in batches of 100', 2, 1],
  read: ['2 KiB reads, one a stream', 2, 1],
  'find-missing': ['FindMissingBlobs of 1,000, half of them missing', 2, 2],
  'cache-hit': ['Action-cache hits with 10 outputs', 2, 2],
  'cache-miss': ['Action-cache misses', 1.3, 1],
  'write-batch': ['2 KiB writes, in batches of 100', 6, 1],
  write: ['2 KiB writes, one a stream', 4, 1],
  download: [`${large} down`, 1, 1],
  'download-zstd': [`${large} down, zstd`, 1, 1],
  upload: [`${large} up`, 1, 1],
  'upload-zstd': [`${large} up, zstd`, 1, 1],
  jobs: ['Jobs through 16 simulated bots'],
};

function printFigures(load, result, first) {
  const { name, rate, unit, p50Ms, p99Ms, cpuMicros, peakBytes, generatorMicros, generatorCores } = result;
  printRow(
    load,
    name,
    formatRate(rate, unit),
    result === first ? '' : (first.rate / rate).toFixed(2),
    ...[p50Ms, p99Ms, cpuMicros, peakBytes / MiB, generatorMicros].map(formatNumber),
    generatorCores.toFixed(2) + (result.isGeneratorFull ? ' (full)' : ''),
  );
}

/** Returns the cells that compare the first server with the fastest set-up of one peer. */
function compareWithPeer([first, ...others], peer, goal) {
  const [fastest] = others.filter(({ name }) => name.startsWith(peer)).sort((a, b) => b.rate - a.rate);
  if (!fastest || !goal) return ['', '', ''];
  const ratio = first.rate / fastest.rate;
  const note = first.isGeneratorFull || fastest.isGeneratorFull ? ' †' : '';
  return [
    markIfMissed(ratio.toFixed(2), ratio >= goal) + note,
    goal,
    formatNumber(fastest.cpuMicros / first.cpuMicros),
  ];
}

function printRatios(resultsByLoad) {
  const rows = [...resultsByLoad]
    .map(([load, results]) => {
      const [title, ...goals] = GOALS[load];
      return [title, ...PEERS.flatMap((peer, index) => compareWithPeer(results, peer, goals[index]))];
    })
    .filter((cells) => cells.slice(1).some(Boolean));
  if (rows.length === 0) return;
  console.log();
  printHeader('Work', 'bazel-remote', 'Target', 'By CPU', 'Buildbarn', 'Target', 'By CPU');
  for (const cells of rows) printRow(...cells);
  console.log("\nBy CPU is the peer's CPU time for each item, divided by Kiln's.");
  if (rows.flat().join().includes('†')) console.log('† The generator filled its core, so it may have set the rate.');
}

tuneHeap();
const targets = await openTargets(flags);
const loads = {
  ...smallLoads({ keys: Number(flags.keys) }),
  ...largeLoads({ size: parseSize(flags.large), messageSize: parseSize(flags['upload-message']) }),
  jobs,
};
const schedule = {
  rounds: Number(flags.rounds),
  turnMs: 1000 * flags.seconds,
  aroundTurn: flags['no-sync'] ? undefined : syncFirst,
};

const resultsByLoad = new Map();
printHeader(
  ...['Load', 'Server', 'Rate', 'First is', 'p50 ms', 'p99 ms', 'CPU µs each', 'Peak MiB'],
  ...['Generator µs each', 'Generator cores'],
);
for (const load of Object.keys(GOALS).filter((name) => new RegExp(flags.only).test(name))) {
  const entrants = targets.filter(({ options }) => new RegExp(options.only ?? '').test(load));
  const results = await measureInTurns(entrants, loads[load], schedule);
  for (const result of results) printFigures(load, result, results[0]);
  if (entrants[0] === targets[0]) resultsByLoad.set(load, results);
}
printRatios(resultsByLoad);
process.exit();
