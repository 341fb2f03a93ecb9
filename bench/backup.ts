// Times `kiln backup` and `kiln restore`, and a small call meanwhile. Its argument is a data directory with a history,
// such as bench/build-pages.ts leaves in its `--data-dir`.
import { execFile } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { formatSize, SECOND } from '../dist/lib/units.js';
import { LatencyProbe } from './latency-probe.ts';
import { createScratchDirectory, KILN_PROGRAM, startKiln } from './server.ts';
import { Target } from './target.ts';

const [dataDir] = process.argv.slice(2);
if (!dataDir) throw new Error('give a data directory');

async function timeCommand(...args: string[]): Promise<void> {
  const startedAt = performance.now();
  await promisify(execFile)(process.execPath, [KILN_PROGRAM, ...args]);
  console.log(`kiln ${args[0]}: ${((performance.now() - startedAt) / SECOND).toFixed(1)} s`);
}

function printLatencies(title: string, latencies: number[]): void {
  latencies.sort((a, b) => a - b);
  const at = (share: number): string | undefined => latencies[Math.floor(share * (latencies.length - 1))]?.toFixed(1);
  console.log(`FindMissingBlobs ${title}: median ${at(0.5)} ms, p99 ${at(0.99)} ms, longest ${at(1)} ms`);
}

const file = join(createScratchDirectory(), 'backup.tar.gz');
const server = await startKiln(['--slots', '0'], { dataDir });
const probe = new LatencyProbe(new Target({ name: 'kiln', address: `127.0.0.1:${server.port}` }));
printLatencies('before', await probe.during(() => setTimeout(5 * SECOND)));
printLatencies('during the backup', await probe.during(() => timeCommand('backup', '--data-dir', dataDir, file)));
await probe.close();
await server.stop();
console.log(`builds.sqlite: ${formatSize(statSync(join(dataDir, 'builds.sqlite')).size)}`);
console.log(`The backup: ${formatSize(statSync(file).size)}`);
await timeCommand('restore', '--data-dir', createScratchDirectory(), file);
