// Times `kiln remote build //...` on 2,000 targets, and compares a resumed run with a cold one that has a full remote
// cache. It also compares the bytes of the first snapshot with those that a snapshot uploads after a one-file edit.
// It needs a host that can take snapshots.
import { execFile } from 'node:child_process';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { parseSize } from '../dist/lib/units.js';
import { printVerdict } from './report.ts';
import { KILN_PROGRAM, startKiln } from './server.ts';
import { median } from './statistics.ts';
import { generateWorkspace } from './workspace.ts';

const ROUNDS = 3;
/** The argument `//:all_of_them` builds the same outputs through one target, for which Bazel sends fewer events. */
const [PATTERN = '//...'] = process.argv.slice(2);

const cwd = generateWorkspace();
const server = await startKiln(['--slots', '0', '--runner-slots', '1']);

interface RunCost {
  readonly seconds: number;
  /** The bytes that the run's snapshot uploaded. */
  readonly bytes: number;
}

/**
 * Runs one build, whose log must match `expected`. Runs with the same `snapshotKey` share a snapshot. It waits until
 * the snapshot is saved, so that the save does not slow down the next run.
 */
async function run(snapshotKey: string | number, expected: RegExp): Promise<RunCost> {
  const flags = [
    '--remote',
    `127.0.0.1:${server.port}`,
    '--json',
    `--runner_exec_properties=recycle-runner=${snapshotKey}`,
  ];
  const startedAt = performance.now();
  const { stdout, stderr } = await promisify(execFile)(
    process.execPath,
    [KILN_PROGRAM, 'remote', ...flags, 'build', PATTERN],
    {
      cwd,
    },
  );
  const seconds = (performance.now() - startedAt) / 1000;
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
const cold: RunCost[] = [];
const resumed: RunCost[] = [];
const edited: RunCost[] = [];
for (let round = 0; round < ROUNDS; round++) {
  cold.push(await run(round, /starting cold.* 2000 remote cache hit/s));
  resumed.push(await run(round, /resumed the snapshot.*\(0 packages loaded.*1 process: 1 internal/s));
}
for (let round = 0; round < ROUNDS; round++) {
  appendFileSync(join(cwd, 'p199/s0.txt'), `edit ${round}\n`);
  edited.push(await run('filling', /resumed the snapshot.*\(0 packages loaded/s));
}
await server.stop();

const slow = median(cold.map(({ seconds }) => seconds));
const fast = median(resumed.map(({ seconds }) => seconds));
printVerdict(
  fast <= slow / 5,
  `a resumed run takes ${fast.toFixed(1)} s and a cold one ${slow.toFixed(1)} s: ${(fast / slow).toFixed(2)}; at most 0.2`,
);
const formatMiB = ({ bytes }: RunCost) => (bytes / 2 ** 20).toFixed(1);
const share = median(edited.map(({ bytes }) => bytes)) / first.bytes;
printVerdict(
  share <= 0.25,
  `saves after an edit upload ${edited.map(formatMiB).join(', ')} MiB, and the first ${formatMiB(first)}: ${share.toFixed(2)}; at most 0.25`,
);
