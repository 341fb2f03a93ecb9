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

/** Adds `kiln store`, for the embedded store: the on-disk store in which a server keeps its cache by default. */
export function addStoreCommand(program: Command): void {
  program
    .command('store')
    .description('check and repair an embedded store')
    .command('check')
    .description('read a whole store and report any damage; stop its server first')
    .argument('[path]', 'the path of an !embedded-storage (default: the store in the data directory)', parsePathFlag)
    .option('--data-dir <path>', "the server's data directory (default: ~/.local/share/kiln)", parsePathFlag)
    .option('--repair', 'remove the damaged data, first upgrading the store if it has an older format')
    .option('--json', 'print one line of JSON for each problem, and a final line with the totals')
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
  if (repair && given === undefined) {
    const { recordCommand } = await import('../server/record-command.ts');
    await recordCommand({ dataDir }, { action: 'store.repair', detail: `problems found: ${problems}` });
  }
  const remedy = repair ? 'now repaired' : 'which --repair fixes';
  const summary = problems === 0 ? 'none' : `${problems}, ${remedy}`;
  printResult(
    flags,
    { ...counts, repaired: repair },
    `Intact values: ${values} (${formatSize(bytes)}). Problems: ${summary}.`,
  );
  if (problems > 0 && !repair) process.exitCode = 1;
}
