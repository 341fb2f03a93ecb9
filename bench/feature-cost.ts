// Measures what recording, API keys and TLS each cost. Four servers take short turns: one with the defaults, and three
// that each differ from it in one feature. A server is suspended between its turns, so its background work falls in
// its own turns. --only is a pattern that chooses loads by name. --short-builds ends a build every three seconds,
// which adds compaction.
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { MiB } from '../dist/lib/units.js';
import { createLargeLoads } from './large-loads.ts';
import { type Load, type LoadResult, measureInTurns } from './measure.ts';
import { formatRate, markIfMissed, printHeader, printRow } from './report.ts';
import {
  connectTarget,
  createScratchDirectory,
  fetchBuild,
  getLocalFlags,
  KILN_PROGRAM,
  type KilnProcess,
  readMetric,
  startKiln,
} from './server.ts';
import { createSmallLoads } from './small-loads.ts';
import { checkAnswer, type Target } from './target.ts';

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string', default: '^(mixed|cache-hit|read-batch|write|download)$' },
    seconds: { type: 'string', default: '5' },
    keys: { type: 'string', default: '100000' },
    'short-builds': { type: 'boolean' },
  },
});

const TURN_MS = 250;
const SHORT_BUILD_TURNS = 12;
const MAX_PERCENT = 10;
/** By default Kiln records a million requests of a build. Requests past that limit would cost less. */
const FLAGS = ['--slots', '0', '--limit', 'build-requests=4000000'];
/** These are the calls of a mostly cached build, in about their proportions. */
const MIX = [
  'cache-hit',
  'read',
  'read',
  'cache-hit',
  'read',
  'read',
  'cache-hit',
  'read',
  'cache-miss',
  'write',
] as const;

/** A server, with the API key or the certificate that a client needs for it. */
type FeatureServer = KilnProcess & { readonly key?: string; readonly tls?: string };

const runKiln = (...args: string[]) =>
  execFileSync(process.execPath, [KILN_PROGRAM, ...args], { encoding: 'utf8', stdio: 'pipe' });

function startWithoutRecording(): Promise<FeatureServer> {
  const dataDir = createScratchDirectory();
  const defaults = runKiln('server', 'start', '--print-config', ...getLocalFlags(dataDir), ...FLAGS);
  checkAnswer(defaults.includes('builds: {}'), 'the default config has no `builds` to take out');
  const config = join(dataDir, 'kiln.yaml');
  writeFileSync(config, defaults.replace('builds: {}', ''));
  return startKiln([], { config });
}

async function startWithKey(): Promise<FeatureServer> {
  const dataDir = createScratchDirectory();
  const key = runKiln('key', 'create', 'bench', '--role', 'write', '--data-dir', dataDir).trim();
  return { ...(await startKiln([...FLAGS, '--auth'], { dataDir })), key };
}

async function startWithTls(): Promise<FeatureServer> {
  const directory = createScratchDirectory();
  const cert = join(directory, 'server.crt');
  const key = join(directory, 'server.key');
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'pipe' });
  return { ...(await startKiln([...FLAGS, '--tls-cert', cert, '--tls-key', key])), tls: cert };
}

const loads = {
  mixed: prepareMixedLoad,
  ...createSmallLoads({ keys: Number(flags.keys) }),
  ...createLargeLoads({ size: 64 * MiB }),
};

async function prepareMixedLoad(target: Target): Promise<Load> {
  const parts = new Map<string, Load>();
  for (const name of new Set(MIX)) parts.set(name, await loads[name](target));
  let calls = 0;
  return {
    call: () => (parts.get(MIX[calls++ % MIX.length] as string) as Load).call(),
    items: 1,
    unit: 'calls',
    concurrency: 64,
  };
}

const servers = {
  defaults: await startKiln(FLAGS),
  unrecorded: await startWithoutRecording(),
  keys: await startWithKey(),
  tls: await startWithTls(),
};

function connect(name: keyof typeof servers): Target {
  const server: FeatureServer = servers[name];
  return connectTarget(server, { name, key: server.key, tls: server.tls });
}

const targets = [connect('defaults'), connect('unrecorded'), connect('keys'), connect('tls')] as const;
const firstBuild = targets[0].headers.invocationId;
const turnsTaken = new Map<Target, number>();

/** Runs one server's turn while the other servers are suspended. */
async function runAlone(target: Target, runTurn: () => Promise<unknown>): Promise<void> {
  for (const [name, { child }] of Object.entries(servers)) child.kill(name === target.name ? 'SIGCONT' : 'SIGSTOP');
  const turn = (turnsTaken.get(target) ?? 0) + 1;
  turnsTaken.set(target, turn);
  if (flags['short-builds'] && target.name !== 'unrecorded' && turn % SHORT_BUILD_TURNS === 0) {
    await target.endBuild(target.headers.invocationId);
    target.headers.startBuild(randomUUID());
  }
  await runTurn();
}

/** Describes the share of the rate that a feature takes, and how much CPU time it adds to an item. */
function describeCost(without: LoadResult, withFeature: LoadResult, maxPercent = Number.POSITIVE_INFINITY): string {
  const percent = 100 * (1 - withFeature.meanRate / without.meanRate);
  const cpuPercent = 100 * (withFeature.cpuMicros / without.cpuMicros - 1);
  const note = without.isGeneratorSaturated || withFeature.isGeneratorSaturated ? ', generator full' : '';
  return `${markIfMissed(`${percent.toFixed(1)}%`, percent <= maxPercent)} (CPU ${cpuPercent.toFixed(1)}%${note})`;
}

const schedule = {
  rounds: Math.ceil((1000 * Number(flags.seconds)) / TURN_MS),
  turnMs: TURN_MS,
  warmUpMs: 200 * Number(flags.seconds),
  aroundTurn: runAlone,
};
const goal = `(target ${MAX_PERCENT}%)`;
printHeader('Load', 'With the defaults', `Cost of recording ${goal}`, `Cost of API keys ${goal}`, 'Cost of TLS');
for (const [name, load] of Object.entries(loads).filter(([name]) => new RegExp(flags.only).test(name))) {
  const [defaults, unrecorded, keys, tls] = await measureInTurns(targets, load, schedule);
  for (const { child } of Object.values(servers)) child.kill('SIGCONT');
  checkAnswer((await readMetric(servers.defaults, 'kiln_request_log_dropped_total')) === 0, 'requests went unrecorded');
  printRow(
    name,
    formatRate(defaults.meanRate, defaults.unit),
    describeCost(unrecorded, defaults, MAX_PERCENT),
    describeCost(defaults, keys, MAX_PERCENT),
    describeCost(defaults, tls),
  );
}
const { counts } = await fetchBuild(servers.defaults, firstBuild);
checkAnswer(counts?.requests > 0, 'the server with the defaults recorded nothing');
process.exit();
