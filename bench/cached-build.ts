// Has real Bazel build 2,000 actions, all of them hits, against each server in turn, and prints the servers' CPU time.
// The first server should use no more than one whose name starts with `bazel-remote`. server.ts describes --server.
import { execFile, execFileSync } from 'node:child_process';
import { setTimeout } from 'node:timers/promises';
import { parseArgs, promisify } from 'node:util';
import { formatNumber, markIfMissed, printHeader, printRow } from './report.ts';
import { createScratchDirectory, openTargets } from './server.ts';
import { median } from './statistics.ts';
import { checkAnswer, type Target } from './target.ts';
import { generateWorkspace, TARGETS_PER_PACKAGE } from './workspace.ts';

const { values: flags } = parseArgs({
  options: {
    server: { type: 'string', multiple: true },
    servers: { type: 'string', default: '' },
    rounds: { type: 'string', default: '3' },
    actions: { type: 'string', default: '2000' },
  },
});

/** A server may store its record of a build after Bazel has exited, so its CPU time is read this much later. */
const CPU_READ_DELAY_MS = 1200;

const packages = Math.ceil(Number(flags.actions) / TARGETS_PER_PACKAGE);
const targets = await openTargets(flags);
const cwd = generateWorkspace(packages);
const startupFlags = ['--nohome_rc', `--output_user_root=${createScratchDirectory()}`];
const bazel = (...args: string[]) =>
  promisify(execFile)('bazel', [...startupFlags, ...args], { cwd, timeout: 600_000 });
process.prependOnceListener('exit', () => execFileSync('bazel', [...startupFlags, 'shutdown'], { cwd }));

interface BuildCost {
  readonly seconds: number;
  readonly cpuSeconds: number;
}

function getCacheFlags({ address, options: { tls, key } }: Target): string[] {
  return [
    `--remote_cache=${tls ? 'grpcs' : 'grpc'}://${address}`,
    ...(tls ? [`--tls_certificate=${tls}`] : []),
    ...(key ? [`--remote_header=x-buildbuddy-api-key=${key}`] : []),
  ];
}

async function build(target: Target): Promise<BuildCost & { stderr: string }> {
  await bazel('clean');
  const cpuAtStart = target.usage().cpuMs;
  const startedAt = performance.now();
  const { stderr } = await bazel('build', '--spawn_strategy=local', '--jobs=32', ...getCacheFlags(target), '//...');
  const seconds = (performance.now() - startedAt) / 1000;
  await setTimeout(CPU_READ_DELAY_MS);
  return { seconds, cpuSeconds: (target.usage().cpuMs - cpuAtStart) / 1000, stderr };
}

// These builds fill the caches, and warm Bazel's JVM.
for (const target of targets) await build(target);

const buildsByTarget = new Map<Target, BuildCost[]>(targets.map((target) => [target, []]));
for (let round = 0; round < Number(flags.rounds); round++) {
  for (const [target, builds] of buildsByTarget) {
    const result = await build(target);
    checkAnswer(result.stderr.includes(` ${packages * TARGETS_PER_PACKAGE} remote cache hit`), result.stderr);
    builds.push(result);
  }
}

const rows = [...buildsByTarget].map(([{ name }, builds]) => ({
  name,
  seconds: median(builds.map(({ seconds }) => seconds)),
  cpuSeconds: median(builds.map(({ cpuSeconds }) => cpuSeconds)),
}));
printHeader('Server', 'Build seconds', 'Server CPU seconds', "CPU against the first's", 'Target');
for (const { name, seconds, cpuSeconds } of rows) {
  const ratio = cpuSeconds / (rows[0]?.cpuSeconds ?? Number.NaN);
  const hasTarget = name.startsWith('bazel-remote');
  const text = name === rows[0]?.name ? '' : markIfMissed(formatNumber(ratio), !(hasTarget && ratio < 1));
  printRow(name, formatNumber(seconds), formatNumber(cpuSeconds), text, hasTarget ? '1 or more' : '');
}
process.exit();
