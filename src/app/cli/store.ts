import { join } from 'node:path';
import type { Command } from 'commander';
import { formatSize } from '../../lib/units.ts';
import { defaultDataDir } from '../config/paths.ts';
import { formatExamples, parsePathFlag } from './options.ts';
import { printResult } from './output.ts';

interface Flags {
  dataDir?: string;
  repair?: boolean;
  json?: boolean;
}

export function addStoreCommand(program: Command): void {
  program
    .command('store')
    .description('look after an embedded store')
    .command('check')
    .description('read all of a store and say what is damaged; its server must be stopped')
    .argument('[path]', "an !embedded-storage's path (default: the data folder's store)", parsePathFlag)
    .option('--data-dir <path>', 'the data folder (default: ~/.local/share/kiln)', parsePathFlag)
    .option('--repair', 'remove what is damaged, after upgrading a store of an older format')
    .option('--json', 'prints a line of JSON for each problem, and one with the counts')
    .addHelpText('after', formatExamples('kiln store check', 'kiln store check --repair /srv/kiln/store'))
    .action(run);
}

async function run(given: string | undefined, flags: Flags): Promise<void> {
  const { checkStore } = await import('../../cache/storage/embedded/check.ts');
  const { createLogger } = await import('../../lib/telemetry/log.ts');
  const { dataDir = defaultDataDir(), repair = false } = flags;
  const onProblem = (problem: string): void => printResult(flags, { problem }, problem);
  const counts = await checkStore(given ?? join(dataDir, 'store'), { repair, onProblem, log: createLogger('info') });
  const { values, bytes, problems } = counts;
  const summary = problems === 0 ? 'none' : `${problems}, ${repair ? 'now repaired' : 'which --repair mends'}`;
  printResult(
    flags,
    { ...counts, repaired: repair },
    `Whole values: ${values} (${formatSize(bytes)}). Problems: ${summary}.`,
  );
  if (problems > 0 && !repair) process.exitCode = 1;
}
