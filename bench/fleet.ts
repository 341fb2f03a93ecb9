// Measures deploy/fleet.yml with one, two and three replicas: the rate of each kind of call, and what it costs the
// replicas and each backend. The backends are those that the variables of that file name. Give each one's process as
// `--backend NAME=PID` to see its CPU time.
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { prepareJobLoad } from './job-load.ts';
import { type Load, type PrepareLoad, runClosedLoop } from './measure.ts';
import { readUsage } from './process-usage.ts';
import { formatNumber, formatRate, printHeader, printRow } from './report.ts';
import { KILN_PROGRAM, type KilnProcess, startKiln } from './server.ts';
import { createSmallLoads } from './small-loads.ts';
import { Target } from './target.ts';

const { values: flags } = parseArgs({
  options: {
    backend: { type: 'string', multiple: true, default: [] },
    replicas: { type: 'string', default: '1,2,3' },
    only: { type: 'string', default: '' },
    seconds: { type: 'string', default: '6' },
    'idle-seconds': { type: 'string', default: '24' },
    keys: { type: 'string', default: '500' },
    actions: { type: 'string', default: '8000' },
    workers: { type: 'string', default: '1000' },
  },
});

const CONFIG = join(KILN_PROGRAM, '../../deploy/fleet.yml');
const SLOTS = 16;
const measuredMs = 1000 * Number(flags.seconds);
const actions = Number(flags.actions);
const workers = Number(flags.workers);
const backends = flags.backend.map((text) => text.split('=')).map(([name = '', pid]) => ({ name, pid: Number(pid) }));

/** Each fleet gets blobs of its own, so that none of them finds older access times or colder caches than another. */
function createLoads(): Record<string, PrepareLoad> {
  const smallLoads = createSmallLoads({ keys: Number(flags.keys) });
  return {
    read: smallLoads.read,
    'cache-hit': smallLoads['cache-hit'],
    'find-missing': smallLoads['find-missing'],
    write: smallLoads.write,
    'jobs, 8 busy workers': (target) => prepareJobLoad(target, { actions, bots: 8, slots: SLOTS }),
    [`jobs, ${workers} workers`]: (target) =>
      prepareJobLoad(target, { actions, bots: workers, slots: SLOTS, concurrency: 128 }),
  };
}

/** Runs `work`, which resolves to a number of items, and prints a row with the CPU time that each item took. */
async function measure(title: string, fleet: KilnProcess[], unit: string, work: () => Promise<number>): Promise<void> {
  const groups = [fleet.map(({ child }) => child.pid), ...backends.map(({ pid }) => [pid])];
  const readCpuMs = () => groups.map((pids) => pids.reduce((sum: number, pid) => sum + readUsage(pid).cpuMs, 0));
  const before = readCpuMs();
  const startedAt = performance.now();
  const items = await work();
  const rate = (1000 * items) / (performance.now() - startedAt);
  const micros = readCpuMs().map((ms, index) => (1000 * (ms - (before[index] as number))) / items);
  printRow(title, String(fleet.length), formatRate(rate, unit), ...micros.map(formatNumber));
}

async function measureLoad(title: string, fleet: KilnProcess[], load: Load): Promise<void> {
  await runClosedLoop(load, measuredMs / 2);
  await measure(title, fleet, load.unit, () => runClosedLoop(load, measuredMs));
  await load.stop?.();
}

/** Measures what workers cost while they only long-poll. An item is one worker for one second. */
async function measureIdleWorkers(fleet: KilnProcess[], target: Target): Promise<void> {
  const seconds = Number(flags['idle-seconds']);
  const load = await prepareJobLoad(target, { actions: 1, bots: workers, slots: SLOTS });
  await sleep(measuredMs);
  await measure('idle', fleet, 'worker-seconds', () => sleep(1000 * seconds, workers * seconds));
  await load.stop?.();
}

function createAdminKey(): string {
  const args = [KILN_PROGRAM, 'key', 'create', randomUUID(), '--role', 'admin', '--config', CONFIG, '--json'];
  return JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' })).secret;
}

const key = createAdminKey();
const isChosen = (title: string) => new RegExp(flags.only).test(title);
const startReplica = () => startKiln(['--host', '127.0.0.1', '--port', '0', '--http-port', '0'], { config: CONFIG });

printHeader('Load', 'Replicas', 'Rate', ...['Kiln', ...backends.map(({ name }) => name)].map((name) => `${name} µs`));
for (const length of flags.replicas.split(',').map(Number)) {
  const fleet = await Promise.all(Array.from({ length }, startReplica));
  const replicas = fleet.map(({ port }) => `127.0.0.1:${port}`);
  const target = new Target({ name: 'fleet', address: replicas[0] as string, replicas, key });
  for (const [title, prepare] of Object.entries(createLoads())) {
    if (isChosen(title)) await measureLoad(title, fleet, await prepare(target));
  }
  if (isChosen('idle')) await measureIdleWorkers(fleet, target);
  target.close();
  await Promise.all(fleet.map((replica) => replica.stop()));
}
process.exit();
