// Measures how much the storage of builds delays cache calls, and the events and pages of another build: under large
// events, the events of a build with many targets, its second try, and a sweep. It needs Linux.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { MINUTE, MiB, SECOND } from '../dist/lib/units.js';
import { EventPublisher, FINISHED, printLines, reportTargets, STARTED } from './event-streams.ts';
import { LatencyProbe } from './latency-probe.ts';
import { formatNumber, markIfMissed, printHeader, printRow, printVerdict } from './report.ts';
import { connectTarget, fetchBuild, type KilnProcess, readMetric, startKiln } from './server.ts';
import { median, percentile } from './statistics.ts';
import { checkAnswer } from './target.ts';

const { values: flags } = parseArgs({
  options: {
    'event-mib': { type: 'string', default: '60' },
    repeats: { type: 'string', default: '5' },
    targets: { type: 'string', default: '100000' },
    'idle-seconds': { type: 'string', default: '5' },
    'no-sweep': { type: 'boolean', default: false },
  },
});

const MAX_SLOWDOWN = 5;
/** This leaves room for the builds that the measurements themselves make. */
const KEPT_BYTES = 32 * MiB;
const MAX_SWEPT_FILE_BYTES = 2 * KEPT_BYTES;
const SWEEP_TIMEOUT = 10 * MINUTE;
const BYSTANDER_PAUSE_MS = 50;
const POLL_MS = 100;

/** Runs loads on one server, and prints a row for each. The first load must be the idle one. */
class LoadMeter {
  readonly #server: KilnProcess;
  readonly #probe: LatencyProbe;
  readonly #bystander: EventPublisher;
  #idleP99: number | undefined;

  constructor(server: KilnProcess) {
    this.#server = server;
    this.#probe = new LatencyProbe(connectTarget(server));
    this.#bystander = new EventPublisher(`bystander-${server.child.pid}`);
  }

  measureIdle(name: string): Promise<void> {
    return this.measure(name, () => setTimeout(SECOND * Number(flags['idle-seconds'])));
  }

  async measure(name: string, load: () => Promise<unknown>): Promise<void> {
    const target = connectTarget(this.#server);
    const bystander = this.#bystander;
    const slowest = { event: 0, page: 0 };
    const time = async (kind: keyof typeof slowest, call: () => Promise<unknown>): Promise<void> => {
      const calledAt = performance.now();
      await call();
      slowest[kind] = Math.max(slowest[kind], performance.now() - calledAt);
    };
    const sendEvent = () => bystander.send(target, bystander.encode([printLines(80)]));
    const fetchPage = () => fetchBuild(this.#server, bystander.id);
    // The first event and page of a server load code, which is not what is measured here.
    await sendEvent();
    await fetchPage();
    let seconds = 0;
    const latencies = await this.#probe.during(async () => {
      const startedAt = performance.now();
      let isRunning = true;
      const loading = load().finally(() => {
        isRunning = false;
        seconds = (performance.now() - startedAt) / SECOND;
      });
      const watching = async (): Promise<void> => {
        for (; isRunning; await setTimeout(BYSTANDER_PAUSE_MS))
          await Promise.all([time('event', sendEvent), time('page', fetchPage)]);
      };
      await Promise.all([loading, watching()]);
    });
    target.close();
    const p99 = percentile(latencies, 99);
    this.#idleP99 ??= p99;
    printRow(
      name,
      ...[seconds, median(latencies), p99, percentile(latencies, 100)].map(formatNumber),
      markIfMissed(formatNumber(p99 / this.#idleP99), p99 <= MAX_SLOWDOWN * this.#idleP99),
      formatNumber(slowest.event),
      formatNumber(slowest.page),
    );
  }

  async stop(): Promise<void> {
    await this.#probe.close();
    await this.#server.stop();
  }
}

function measureDatabase(dataDir: string): number {
  const files = ['builds.sqlite', 'builds.sqlite-wal'].map((name) => join(dataDir, name));
  return files.reduce((sum, path) => sum + (statSync(path, { throwIfNoEntry: false })?.size ?? 0), 0);
}

async function waitUntil(what: string, isTrue: () => Promise<boolean>): Promise<void> {
  for (const deadline = Date.now() + SWEEP_TIMEOUT; !(await isTrue()); await setTimeout(POLL_MS))
    checkAnswer(Date.now() < deadline, `it never happened that ${what}`);
}

/** Returns the server's data directory. Events are encoded before their load starts, to leave the cores to the server. */
async function measureEvents(): Promise<string> {
  const server = await startKiln(['--slots', '0']);
  const target = connectTarget(server);
  const meter = new LoadMeter(server);
  await meter.measureIdle('Idle');

  const output = printLines(Number(flags['event-mib']) * MiB);
  const largeBuilds = Array.from({ length: Number(flags.repeats) }, (_, number) => {
    const publisher = new EventPublisher(`large-${number}`);
    return { publisher, requests: publisher.encode([STARTED, output, FINISHED]) };
  });
  await meter.measure(`One event of ${flags['event-mib']} MiB, ${flags.repeats} times`, async () => {
    for (const { publisher, requests } of largeBuilds) await publisher.send(target, requests);
  });
  for (const { publisher } of largeBuilds.splice(0))
    checkAnswer((await fetchBuild(server, publisher.id)).consoleBytes > 0, `${publisher.id} has no log`);

  const count = Number(flags.targets);
  const tries = [
    { name: `The events of ${formatNumber(count)} targets`, buildId: 'first', targets: count },
    // More events would only dilute the deletion of the first try's targets.
    { name: 'Its second try', buildId: 'second', targets: 1 },
  ];
  for (const { name, buildId, targets } of tries) {
    const publisher = new EventPublisher('wide', buildId);
    const requests = publisher.encode([STARTED, ...reportTargets(targets), FINISHED]);
    await meter.measure(name, () => publisher.send(target, requests));
    const { built } = (await fetchBuild(server, publisher.id)).targets;
    checkAnswer(built === targets, `the ${buildId} try has ${built} targets, not ${targets}`);
  }
  await meter.stop();
  return server.dataDir;
}

/** A server with a low limit sweeps a minute after its start. */
async function measureSweep(dataDir: string): Promise<void> {
  const server = await startKiln(['--slots', '0', '--limit', `kept-builds=${KEPT_BYTES}`], { dataDir });
  const meter = new LoadMeter(server);
  const readStoredBytes = () => readMetric(server, 'kiln_build_bytes');
  const before = measureDatabase(dataDir);
  const stored = await readStoredBytes();
  await meter.measureIdle('Idle, after a restart');
  const isListed = async (id: string) => (await fetch(`${server.httpUrl}/api/builds/${id}`)).ok;
  checkAnswer(stored > KEPT_BYTES, 'the builds are too small to be swept');
  await waitUntil('the sweep began', async () => !(await isListed('large-0')));
  let after = before;
  await meter.measure('A sweep of those builds', async () => {
    await waitUntil('the builds were removed', async () => (await readStoredBytes()) <= KEPT_BYTES);
    await waitUntil('the file stopped shrinking', async () => {
      const previous = measureDatabase(dataDir);
      await setTimeout(5 * POLL_MS);
      after = measureDatabase(dataDir);
      return after >= previous;
    });
  });
  console.log();
  const sizes = `${formatNumber(before / MiB)} MiB before the sweep, and ${formatNumber(after / MiB)} MiB after it`;
  printVerdict(
    after <= MAX_SWEPT_FILE_BYTES,
    `the database and its log take ${sizes}; at most ${MAX_SWEPT_FILE_BYTES / MiB}`,
  );
  await meter.stop();
}

printHeader(
  'Load',
  'Seconds',
  'Cache median, ms',
  'p99',
  'Max',
  'p99 against idle',
  "Another build's slowest event, ms",
  'Its slowest page',
);
const dataDir = await measureEvents();
if (!flags['no-sweep']) await measureSweep(dataDir);
process.exit();
