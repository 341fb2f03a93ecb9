// A Bazel build of 2,000 actions, all of them hits, against each server in turn. `--server` is as for compare.js.
import { execFileSync, spawnSync } from 'node:child_process';
import { parseArgs } from 'node:util';
import { median, scratchFolder } from './server.js';
import { check, Target } from './target.js';
import { generateWorkspace } from './workspace.js';

const { values: flags } = parseArgs({
  options: { server: { type: 'string', multiple: true }, rounds: { type: 'string', default: '3' } },
});
const [targets, cwd] = [await Target.all(flags.server), generateWorkspace()];
const startup = ['--nohome_rc', `--output_user_root=${scratchFolder()}`];
process.prependOnceListener('exit', () => execFileSync('bazel', [...startup, 'shutdown'], { cwd }));

function build(target) {
  execFileSync('bazel', [...startup, 'clean'], { cwd, stdio: 'ignore' });
  const [start, before] = [performance.now(), target.usage()];
  const args = ['build', '--spawn_strategy=local', '--jobs=32', `--remote_cache=grpc://${target.address}`, '//...'];
  const { status, stderr } = spawnSync('bazel', [...startup, ...args], { cwd, encoding: 'utf8' });
  check(status === 0, stderr);
  return { seconds: (performance.now() - start) / 1000, cpu: (target.usage().cpuMs - before.cpuMs) / 1000, stderr };
}

// The first round fills the caches, and warms Bazel's JVM.
targets.forEach(build);
const rounds = Array.from({ length: Number(flags.rounds) }, () => targets.map(build));
for (const { stderr } of rounds.flat()) check(stderr.includes('2000 remote cache hit'), stderr);

const figure = (place, key) => median(rounds.map((round) => round[place][key]));
console.log('| Server | Seconds | First is | Server CPU seconds |\n|---|---|---|---|');
for (const [place, { name }] of targets.entries()) {
  const seconds = figure(place, 'seconds');
  const cells = [seconds, seconds / figure(0, 'seconds'), figure(place, 'cpu')].map((number) => number.toFixed(2));
  console.log(`| ${name} | ${cells.join(' | ')} |`);
}
process.exit();
