// `kiln remote build //...` on 2,000 targets: a resumed run against a cold one that has a full remote cache, and the
// bytes that a save uploads after a one-file edit against those of the first. It needs a host that can take snapshots.
import { execFile } from 'node:child_process';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { parseSize } from '../dist/lib/units.js';
import { judge, KILN, median, startKiln } from './server.js';
import { generateWorkspace } from './workspace.js';

const ROUNDS = 3;
/** The argument `//:all_of_them` builds the same through one target, of which Bazel sends fewer events. */
const [PATTERN = '//...'] = process.argv.slice(2);

const [cwd, server] = [generateWorkspace(), await startKiln(['--slots', '0', '--runner-slots', '1'])];

/** Runs of one `line` share a snapshot. It waits for the save, so that no run is measured beside one. */
async function run(line, expected) {
  const flags = ['--remote', `127.0.0.1:${server.port}`, '--json', `--runner_exec_properties=recycle-runner=${line}`];
  const begun = performance.now();
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [KILN, 'remote', ...flags, 'build', PATTERN], {
    cwd,
  });
  const seconds = (performance.now() - begun) / 1000;
  if (!expected.test(stderr) || !stderr.includes('from snapshots'))
    throw new Error(`not the run that was meant:\n${stderr}`);
  for (const deadline = Date.now() + 120_000; Date.now() < deadline; await setTimeout(250)) {
    const log = await (await fetch(`${server.httpUrl}/api/builds/${JSON.parse(stdout).invocationId}/log`)).text();
    const [, uploaded] = /saved the snapshot .* of which (.*) were new/.exec(log) ?? [];
    if (uploaded) return { seconds, bytes: parseSize(uploaded) };
  }
  throw new Error('no snapshot was saved');
}

const first = await run('filling', /starting cold/);
const [cold, resumed, edited] = [[], [], []];
for (let round = 0; round < ROUNDS; round++) {
  cold.push(await run(round, /starting cold.* 2000 remote cache hit/s));
  resumed.push(await run(round, /resumed the snapshot.*\(0 packages loaded.*1 process: 1 internal/s));
}
for (let round = 0; round < ROUNDS; round++) {
  appendFileSync(join(cwd, 'p199/s0.txt'), `edit ${round}\n`);
  edited.push(await run('filling', /resumed the snapshot.*\(0 packages loaded/s));
}
await server.stop();

const [slow, fast] = [cold, resumed].map((runs) => median(runs.map(({ seconds }) => seconds)));
judge(
  fast <= slow / 5,
  `a resumed run takes ${fast.toFixed(1)} s and a cold one ${slow.toFixed(1)} s: ${(fast / slow).toFixed(2)}; at most 0.2`,
);
const mebibytes = ({ bytes }) => (bytes / 2 ** 20).toFixed(1);
const share = median(edited.map(({ bytes }) => bytes)) / first.bytes;
judge(
  share <= 0.25,
  `saves after an edit upload ${edited.map(mebibytes).join(', ')} MiB, and the first ${mebibytes(first)}: ${share.toFixed(2)}; at most 0.25`,
);
