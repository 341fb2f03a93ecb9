import type { Command } from 'commander';
import { Code, KilnError } from '../../lib/errors.ts';
import { loadConfigArgument } from './config-argument.ts';
import { print } from './output.ts';

/** Adds `kiln index`. An index is the SQL or Redis record of the blobs in a storage, with their sizes and last uses. */
export function addIndexCommand(program: Command): void {
  program
    .command('index')
    .description("backfill a config's indexes with the blobs already in their storages; servers may keep running")
    .argument('<config>', "the server's YAML config file")
    .option('--json', 'print one line of JSON for each index')
    .action(run);
}

async function run(path: string, { json }: { json?: boolean }): Promise<void> {
  const file = await loadConfigArgument(path);
  const [{ fillIndex, listIndexes, withComponents }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  if (listIndexes(file).length === 0)
    throw new KilnError(Code.INVALID_ARGUMENT, `${path} has no !sql-index or !redis-index to backfill`);
  await withComponents(file, { log: createLogger('warn') }, async (registry) => {
    for (const index of listIndexes(file)) {
      const counts = await fillIndex(registry, index);
      const inline =
        counts.imported > 0 ? `, and ${counts.imported} that BuildGrid had stored inline in the index` : '';
      const summary = `The !${index.tag} gained ${counts.indexed} blobs from its storage${inline}.`;
      print(json ? JSON.stringify(counts) : summary);
    }
  });
}
