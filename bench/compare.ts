// Loads running servers in turns and checks their answers. It prints all figures, then the ratios and their targets.
// The first server is compared with those whose names start with `bazel-remote` or `buildbarn`.
//
//   node dist-bench/compare.js --server kiln=127.0.0.1:50051,pid=123 --server bazel-remote=127.0.0.1:9092,pid=456
//
// server.ts describes --server. --only and --servers are patterns that choose loads and servers by name.
import { parseArgs } from 'node:util';
import { tuneHeap } from '../dist/app/server/heap.js';
import { MiB, parseSize } from '../dist/lib/units.js';
import { createJobLoads } from './job-load.ts';
import { createLargeLoads } from './large-loads.ts';
import { type LoadResult, measureInTurns, syncFirst } from './measure.ts';
import { formatNumber, formatRate, markIfMissed, printHeader, printRow, printVerdict } from './report.ts';
import { openTargets } from './server.ts';
import { createSmallLoads } from './small-loads.ts';

const { values: flags } = parseArgs({
  options: {
    server: { type: 'string', multiple: true },
    servers: { type: 'string', default: '' },
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
    keys: { type: 'string', default: '100000' },
    actions: { type: 'string', default: '40000' },
    large: { type: 'string', default: '64M' },
    'upload-message': { type: 'string', default: '1M' },
    huffman: { type: 'boolean' },
    'no-sync': { type: 'boolean' },
  },
});

const PEERS = ['bazel-remote', 'buildbarn'];
const JOB_GOALS = { rate: 1000, ratio: 50 };
const large = `${formatNumber(parseSize(flags.large) / MiB)} MiB`;
const loads = {
  ...createSmallLoads({ keys: Number(flags.keys) }),
  ...createLargeLoads({ size: parseSize(flags.large), messageSize: parseSize(flags['upload-message']) }),
  ...createJobLoads({ actions: Number(flags.actions) }),
};

interface Comparison {
  readonly load: keyof typeof loads;
  readonly title: string;
  /** How many times as fast as each of `PEERS` Kiln should be. */
  readonly goals: readonly number[];
}

/** The loads run in this order, so that the writes cannot evict what the reads need. */
const COMPARISONS: readonly Comparison[] = [
  { load: 'read-batch', title: '2 KiB reads, in batches of 100', goals: [2, 1] },
  { load: 'read', title: '2 KiB reads, one a stream', goals: [2, 1] },
  { load: 'find-missing', title: 'FindMissingBlobs of 1,000, half of them missing', goals: [2, 2] },
  { load: 'cache-hit', title: 'Action-cache hits with 10 outputs', goals: [2, 2] },
  { load: 'cache-miss', title: 'Action-cache misses', goals: [1.3, 1] },
  { load: 'write-batch', title: '2 KiB writes, in batches of 100', goals: [6, 1] },
  { load: 'write', title: '2 KiB writes, one a stream', goals: [4, 1] },
  { load: 'download', title: `${large} down`, goals: [1, 1] },
  { load: 'download-zstd', title: `${large} down, zstd`, goals: [1, 1] },
  { load: 'upload', title: `${large} up`, goals: [1, 1] },
  { load: 'upload-zstd', title: `${large} up, zstd`, goals: [1, 1] },
  { load: 'jobs-one-slot', title: 'Jobs through 64 bots with one slot', goals: [] },
  { load: 'jobs-many-slots', title: 'Jobs through 8 bots with 16 slots', goals: [] },
];

function printFigures(load: string, result: LoadResult, first = result): void {
  const { name, rate, unit, p50Ms, p99Ms, cpuMicros, peakBytes, generatorMicros, generatorCores } = result;
  printRow(
    load,
    name,
    formatRate(rate, unit),
    result === first ? '' : (first.rate / rate).toFixed(2),
    ...[p50Ms, p99Ms, cpuMicros, peakBytes / MiB, generatorMicros].map(formatNumber),
    generatorCores.toFixed(2) + (result.isGeneratorSaturated ? ' (full)' : ''),
  );
}

/** Returns the cells that compare the first server with the fastest configuration of one peer. */
function compareWithPeer([first, ...others]: readonly LoadResult[], peer: string, goal: number | undefined): string[] {
  const [fastest] = others.filter(({ name }) => name.startsWith(peer)).sort((a, b) => b.rate - a.rate);
  if (!first || !fastest || !goal) return ['', '', ''];
  const ratio = first.rate / fastest.rate;
  const note = first.isGeneratorSaturated || fastest.isGeneratorSaturated ? ' †' : '';
  return [
    markIfMissed(ratio.toFixed(2), ratio >= goal) + note,
    String(goal),
    formatNumber(fastest.cpuMicros / first.cpuMicros),
  ];
}

function printRatios(resultsByComparison: ReadonlyMap<Comparison, LoadResult[]>): void {
  const rows = [...resultsByComparison]
    .map(([{ title, goals }, results]) => [
      title,
      ...PEERS.flatMap((peer, index) => compareWithPeer(results, peer, goals[index])),
    ])
    .filter((cells) => cells.slice(1).some(Boolean));
  if (rows.length === 0) return;
  console.log();
  printHeader('Work', 'bazel-remote', 'Target', 'By CPU', 'Buildbarn', 'Target', 'By CPU');
  for (const cells of rows) printRow(...cells);
  console.log("\nBy CPU is the peer's CPU time for each item, divided by Kiln's.");
  if (rows.flat().join().includes('†')) console.log('† The generator filled its core, so it may have set the rate.');
}

/** A load of jobs meets its target by its rate, or by its ratio to a server whose name starts with `buildgrid`. */
function printJobVerdict(title: string, [first, ...others]: readonly LoadResult[]): void {
  if (!first) return;
  const ratio = first.rate / (others.find(({ name }) => name.startsWith('buildgrid'))?.rate ?? Number.NaN);
  const figures = formatRate(first.rate, first.unit) + (ratio ? `, ${formatNumber(ratio)} times BuildGrid` : '');
  console.log();
  printVerdict(
    first.rate >= JOB_GOALS.rate || ratio >= JOB_GOALS.ratio,
    `${title}: ${figures} (the target is ${formatNumber(JOB_GOALS.rate)}, or ${JOB_GOALS.ratio} times BuildGrid)`,
  );
}

tuneHeap();
const targets = await openTargets(flags);
const schedule = {
  rounds: Number(flags.rounds),
  turnMs: 1000 * Number(flags.seconds),
  aroundTurn: flags['no-sync'] ? undefined : syncFirst,
};

const resultsByComparison = new Map<Comparison, LoadResult[]>();
printHeader(
  ...['Load', 'Server', 'Rate', 'First is', 'p50 ms', 'p99 ms', 'CPU µs each', 'Peak MiB'],
  ...['Generator µs each', 'Generator cores'],
);
for (const comparison of COMPARISONS.filter(({ load }) => new RegExp(flags.only).test(load))) {
  const { load } = comparison;
  const chosen = targets.filter(({ options }) => new RegExp(options.only ?? '').test(load));
  const results = await measureInTurns(chosen, loads[load], schedule);
  for (const result of results) printFigures(load, result, results[0]);
  if (chosen[0] === targets[0]) resultsByComparison.set(comparison, results);
}
printRatios(resultsByComparison);
for (const [{ load, title }, results] of resultsByComparison)
  if (load.startsWith('jobs')) printJobVerdict(title, results);
process.exit();
