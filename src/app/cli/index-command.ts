import type { Command } from 'commander';
import { Code, KilnError } from '../../lib/errors.ts';
import { loadConfigArgument } from './config-argument.ts';
import { print } from './output.ts';

export function addIndexCommand(program: Command): void {
  program
    .command('index')
    .description("add to a config's indexes the blobs that their storages hold already; servers may be running")
    .argument('<config>', "a server's YAML file")
    .option('--json', 'prints a line of JSON for each index')
    .action(run);
}

async function run(path: string, { json }: { json?: boolean }): Promise<void> {
  const file = await loadConfigArgument(path);
  const [{ fillIndex, listIndexes, withComponents }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  if (listIndexes(file).length === 0)
    throw new KilnError(Code.INVALID_ARGUMENT, `${path} has no !sql-index or !redis-index`);
  await withComponents(file, { log: createLogger('warn') }, async (registry) => {
    for (const index of listIndexes(file)) {
      const counts = await fillIndex(registry, index);
      const inline = counts.imported > 0 ? `, and ${counts.imported} that only BuildGrid's index held` : '';
      print(
        json ? JSON.stringify(counts) : `The !${index.tag} gained ${counts.indexed} blobs from its storage${inline}.`,
      );
    }
  });
}
