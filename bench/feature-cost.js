// Measures what recording, API keys and TLS each cost. Four servers take short turns: one with the defaults, and three
// that each differ from it in one feature. A server that waits is stopped, so its background work falls in its own turns.
// --only is a pattern that chooses loads by name. --short-builds ends a build every three seconds, which adds compaction.
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { MiB } from '../dist/lib/units.js';
import { largeLoads } from './large-loads.js';
import { measureInTurns } from './measure.js';
import { formatRate, markIfMissed, printHeader, printRow } from './report.js';
import { connectTarget, KILN, localFlags, readMetric, scratchDirectory, startKiln } from './server.js';
import { smallLoads } from './small-loads.js';
import { check } from './target.js';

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
/** By default a build keeps a million requests, and those after that would cost less. */
const FLAGS = ['--slots', '0', '--limit', 'build-requests=4000000'];
/** These are the calls of a mostly cached build, in about their proportions. */
const MIX = ['cache-hit', 'read', 'read', 'cache-hit', 'read', 'read', 'cache-hit', 'read', 'cache-miss', 'write'];

const runKiln = (...args) => execFileSync(process.execPath, [KILN, ...args], { encoding: 'utf8', stdio: 'pipe' });

function startWithoutRecording() {
  const dataDir = scratchDirectory();
  const defaults = runKiln('server', 'start', '--print-config', ...localFlags(dataDir), ...FLAGS);
  check(defaults.includes('builds: {}'), 'the default config has no `builds` to take out');
  const config = join(dataDir, 'kiln.yaml');
  writeFileSync(config, defaults.replace('builds: {}', ''));
  return startKiln([], { config });
}

async function startWithKey() {
  const dataDir = scratchDirectory();
  const key = runKiln('key', 'create', 'bench', '--role', 'write', '--data-dir', dataDir).trim();
  return { ...(await startKiln([...FLAGS, '--auth'], { dataDir })), key };
}

async function startWithTls() {
  const directory = scratchDirectory();
  const cert = join(directory, 'server.crt');
  const key = join(directory, 'server.key');
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'pipe' });
  return { ...(await startKiln([...FLAGS, '--tls-cert', cert, '--tls-key', key])), tls: cert };
}

const loads = { mixed: mixedLoad, ...smallLoads({ keys: Number(flags.keys) }), ...largeLoads({ size: 64 * MiB }) };

async function mixedLoad(target) {
  const parts = new Map();
  for (const name of new Set(MIX)) parts.set(name, await loads[name](target));
  let calls = 0;
  return { call: () => parts.get(MIX[calls++ % MIX.length]).call(), items: 1, unit: 'calls', concurrency: 64 };
}

const servers = {
  defaults: await startKiln(FLAGS),
  unrecorded: await startWithoutRecording(),
  keys: await startWithKey(),
  tls: await startWithTls(),
};
const targets = Object.entries(servers).map(([name, server]) =>
  connectTarget(server, { name, key: server.key, tls: server.tls }),
);
const firstBuild = targets[0].headers.invocationId;
const turnsTaken = new Map();

function signalAll(signal) {
  for (const { child } of Object.values(servers)) child.kill(signal);
}

async function runAlone(target, runTurn) {
  signalAll('SIGSTOP');
  servers[target.name].child.kill('SIGCONT');
  turnsTaken.set(target, (turnsTaken.get(target) ?? 0) + 1);
  if (flags['short-builds'] && target.name !== 'unrecorded' && turnsTaken.get(target) % SHORT_BUILD_TURNS === 0) {
    await target.endBuild(target.headers.invocationId);
    target.headers.startBuild(randomUUID());
  }
  await runTurn();
}

/** Describes the share of the rate that a feature takes, and how much CPU time it adds to an item. */
function describeCost(without, withFeature, maxPercent = Number.POSITIVE_INFINITY) {
  const percent = 100 * (1 - withFeature.meanRate / without.meanRate);
  const cpuPercent = 100 * (withFeature.cpuMicros / without.cpuMicros - 1);
  const note = without.isGeneratorFull || withFeature.isGeneratorFull ? ', generator full' : '';
  return `${markIfMissed(`${percent.toFixed(1)}%`, percent <= maxPercent)} (CPU ${cpuPercent.toFixed(1)}%${note})`;
}

const schedule = {
  rounds: Math.ceil((1000 * flags.seconds) / TURN_MS),
  turnMs: TURN_MS,
  warmUpMs: 200 * flags.seconds,
  aroundTurn: runAlone,
};
const goal = `(target ${MAX_PERCENT}%)`;
printHeader('Load', 'With the defaults', `Cost of recording ${goal}`, `Cost of API keys ${goal}`, 'Cost of TLS');
for (const name of Object.keys(loads).filter((name) => new RegExp(flags.only).test(name))) {
  const [defaults, unrecorded, keys, tls] = await measureInTurns(targets, loads[name], schedule);
  signalAll('SIGCONT');
  check((await readMetric(servers.defaults, 'kiln_request_log_dropped_total')) === 0, 'requests went unrecorded');
  printRow(
    name,
    formatRate(defaults.meanRate, defaults.unit),
    describeCost(unrecorded, defaults, MAX_PERCENT),
    describeCost(defaults, keys, MAX_PERCENT),
    describeCost(defaults, tls),
  );
}
const { counts } = await (await fetch(`${servers.defaults.httpUrl}/api/builds/${firstBuild}`)).json();
check(counts?.requests > 0, 'the server with the defaults recorded nothing');
process.exit();
