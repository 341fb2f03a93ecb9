// Loads running servers in turns, checks their answers, and prints a table. The first server is the one compared.
//   node bench/compare.js --server kiln=127.0.0.1:50051,pid=123 --server other=127.0.0.1:9092,pid=456,only=zstd
import { execFileSync } from 'node:child_process';
import { createHistogram } from 'node:perf_hooks';
import { parseArgs } from 'node:util';
import { MiB, parseSize } from '../dist/core/units.js';
import { keepHeapHeadroom } from '../dist/server/heap.js';
import { jobs } from './job-load.js';
import { largeLoads } from './large-loads.js';
import { median } from './server.js';
import { SMALL_LOADS } from './small-loads.js';
import { Target } from './target.js';

const { values: flags } = parseArgs({
  options: {
    server: { type: 'string', multiple: true },
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
    large: { type: 'string', default: '64M' },
    'no-sync': { type: 'boolean' },
  },
});

/** A closed loop: each lane makes its next call when its last one returns. */
async function measure(target, { call, items, lanes }, ms) {
  // What one server left unwritten must not be written during the turn of the next.
  if (!flags['no-sync']) execFileSync('sync');
  const [latencies, before, ownBefore, start] = [
    createHistogram(),
    target.usage(),
    process.cpuUsage(),
    performance.now(),
  ];
  let peak = before.bytes;
  const sampling = setInterval(() => (peak = Math.max(peak, target.usage().bytes)), 200);
  const lane = async () => {
    do {
      const calledAt = performance.now();
      await call();
      latencies.record(Math.ceil(1000 * (performance.now() - calledAt)));
    } while (performance.now() < start + ms);
  };
  await Promise.all(Array.from({ length: lanes }, lane)).finally(() => clearInterval(sampling));
  const [elapsed, after, own] = [performance.now() - start, target.usage(), process.cpuUsage(ownBefore)];
  return {
    rate: (1000 * latencies.count * items) / elapsed,
    p50: latencies.percentile(50) / 1000,
    p99: latencies.percentile(99) / 1000,
    cpu: (1000 * (after.cpuMs - before.cpuMs)) / (latencies.count * items),
    peak: Math.max(peak, after.bytes),
    generator: (own.user + own.system) / 1000 / elapsed,
  };
}

const round = (number) => Number(number.toPrecision(3)).toLocaleString('en');

function rowOf(name, target, { unit }, turns, firstRate) {
  const [rate, p50, p99, cpu, generator] = ['rate', 'p50', 'p99', 'cpu', 'generator'].map((key) =>
    median(turns.map((turn) => turn[key])),
  );
  const peak = Math.max(...turns.map((turn) => turn.peak)) / MiB;
  const ratio = firstRate === undefined ? '' : (firstRate / rate).toFixed(2);
  const cells = [
    name,
    target.name,
    `${round(rate)} ${unit}/s`,
    ratio,
    round(p50),
    round(p99),
    round(cpu),
    round(peak),
    generator.toFixed(2),
  ];
  return { rate, text: `| ${cells.join(' | ')} |` };
}

keepHeapHeadroom();
const targets = await Target.all(flags.server);
const loads = Object.entries({ ...SMALL_LOADS, ...largeLoads(parseSize(flags.large)), jobs });
console.log('| Load | Server | Rate | First is | p50 ms | p99 ms | CPU µs each | Peak MiB | Generator cores |');
console.log('|---|---|---|---|---|---|---|---|---|');
for (const [name, prepare] of loads.filter(([name]) => new RegExp(flags.only).test(name))) {
  const entrants = [];
  for (const target of targets.filter(({ only }) => only?.test(name) ?? true)) {
    const load = await prepare(target);
    await measure(target, load, 500 * flags.seconds);
    entrants.push({ target, load, turns: [] });
  }
  for (let count = 0; count < flags.rounds; count++)
    for (const { target, load, turns } of entrants) turns.push(await measure(target, load, 1000 * flags.seconds));
  let firstRate;
  for (const { target, load, turns } of entrants) {
    const { rate, text } = rowOf(name, target, load, turns, firstRate);
    firstRate ??= rate;
    console.log(text);
  }
}
process.exit();
