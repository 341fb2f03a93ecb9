// Times a small cache call while thousands of jobs are queued, wait and leave, on a server that has no worker. The jobs
// leave one server because their client cancels each call, and another because the client's connections close.
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Execution } from '../dist/protocol/proto/reapi.js';
import { storeActionSet } from './action-set.ts';
import { forEachNumber } from './blobs.ts';
import { LatencyProbe } from './latency-probe.ts';
import { formatNumber, markIfMissed, printHeader, printRow } from './report.ts';
import { connectTarget, type KilnProcess, readMetric, startKiln } from './server.ts';
import { percentile } from './statistics.ts';
import type { Target } from './target.ts';

const { values: flags } = parseArgs({
  options: {
    jobs: { type: 'string', default: '20000' },
    seconds: { type: 'string', default: '5' },
    /** The number of Execute calls that have been sent but not yet answered. */
    submitting: { type: 'string', default: '200' },
    leave: { type: 'string', multiple: true, default: ['cancel', 'disconnect'] },
  },
});

const jobs = Number(flags.jobs);
const pauseMs = 1000 * Number(flags.seconds);
const TARGET_RATIO = 5;
/** Cancelled jobs must have left the queue within this time. */
const MAX_LEAVE_MS = 10_000;
const POLL_MS = 500;

/** Sends each request, and resolves once the server has answered every call with its queued operation. */
function queueJobs(target: Target, requests: readonly Buffer[]): Promise<void> {
  const queueJob = (number: number) =>
    new Promise<void>((resolve, reject) => {
      const request = requests.slice(number, number + 1);
      target.send(Execution.method.execute, request, { onData: () => resolve() }).catch(reject);
    });
  return forEachNumber(requests.length, Number(flags.submitting), queueJob);
}

/** Waits until a metric is about 0. The calls of the probe and of this function keep that of calls from reaching it. */
async function waitUntilDrained(server: KilnProcess, metric: string): Promise<void> {
  const deadline = performance.now() + MAX_LEAVE_MS;
  do await setTimeout(Math.min(POLL_MS, pauseMs));
  while ((await readMetric(server, metric)) > 2 && performance.now() < deadline);
}

/**
 * The probe makes one call at a time, so a stall delays only one of them. This adds the latencies that the calls which
 * it did not make meanwhile, one each millisecond, would have had.
 */
function addOmittedCalls(latencies: readonly number[]): number[] {
  return latencies.flatMap((ms) => Array.from({ length: Math.ceil(ms) }, (_, index) => ms - index));
}

async function measure(leave: string): Promise<string> {
  const server = await startKiln(['--slots', '0']);
  const target = connectTarget(server, { timeoutSeconds: 3600 });
  const probe = new LatencyProbe(target);
  const requests = await storeActionSet(target, jobs);
  await probe.during(() => setTimeout(pauseMs / 5));
  const idle = await probe.during(() => setTimeout(pauseMs));

  const printLatencies = (title: string, latencies: number[], seconds: number) => {
    const ratio = percentile(latencies, 99) / percentile(idle, 99);
    const corrected = percentile(addOmittedCalls(latencies), 99);
    printRow(
      title,
      ...[seconds, percentile(latencies, 99)].map(formatNumber),
      markIfMissed(ratio.toFixed(1), ratio <= TARGET_RATIO),
      ...[corrected, percentile(latencies, 100)].map(formatNumber),
    );
  };
  const phases: { latencies: number[]; seconds: number }[] = [];
  const runPhase = async (title: string, work: () => Promise<unknown>) => {
    const startedAt = performance.now();
    const latencies = await probe.during(work);
    const seconds = (performance.now() - startedAt) / 1000;
    phases.push({ latencies, seconds });
    printLatencies(title, latencies, seconds);
  };

  printLatencies('Idle', idle, pauseMs / 1000);
  const before = target.usage();
  await runPhase(`${formatNumber(jobs)} jobs are queued`, () => queueJobs(target, requests));
  await runPhase('They wait', () => setTimeout(pauseMs));
  // The probe is stopped here, so that its calls do not count as the cost of waiting.
  const waiting = target.usage();
  await setTimeout(pauseMs);
  const cores = (target.usage().cpuMs - waiting.cpuMs) / pauseMs;
  await runPhase(leave === 'cancel' ? 'Their calls are cancelled' : 'Their connections close', async () => {
    if (leave === 'cancel') target.cancelCalls();
    else target.close();
    await waitUntilDrained(server, 'kiln_requests_in_flight');
    // The jobs of a client that has disconnected stay queued, since it may come back.
    if (leave === 'cancel') await waitUntilDrained(server, 'kiln_jobs_queued');
  });
  await server.stop();
  const totalSeconds = phases.reduce((sum, { seconds }) => sum + seconds, 0);
  printLatencies(
    'All three',
    phases.flatMap(({ latencies }) => latencies),
    totalSeconds,
  );
  const bytes = (waiting.memoryBytes - before.memoryBytes) / jobs;
  return `While the jobs waited, the server used ${cores.toFixed(3)} cores, and ${formatNumber(bytes)} bytes for each.`;
}

printHeader('Phase', 'Seconds', 'p99 ms', `Times idle (target ${TARGET_RATIO})`, 'Corrected p99 ms', 'Longest ms');
const notes = [];
for (const leave of flags.leave) notes.push(await measure(leave));
console.log(`\n${notes.join('\n')}`);
process.exit();
