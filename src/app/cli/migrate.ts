import type { Command } from 'commander';
import { VERSION } from '../../lib/version.ts';
import { loadConfigArgument } from './config-argument.ts';
import { print } from './output.ts';

export function addMigrateCommand(program: Command): void {
  program
    .command('migrate')
    .description("create or upgrade the tables in a config's databases")
    .argument('<config>', "the server's YAML config file")
    .action(run);
}

async function run(path: string): Promise<void> {
  const file = await loadConfigArgument(path);
  const [{ migrateAll, withComponents }, { recordCommand }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../server/record-command.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  // `alwaysMigrate` overrides `automigrate: no`. An `owner` is the name of a component that has tables.
  await withComponents(file, { log: createLogger('warn'), alwaysMigrate: true }, async (registry) => {
    for await (const { owner, version } of migrateAll(registry, file))
      print(`The tables of the ${owner} are at version ${version}.`);
  });
  // A data directory belongs to one server, and may be on another machine.
  await recordCommand(
    { ...file, dataDir: undefined },
    { action: 'database.migrate', target: path, detail: `to release ${VERSION}` },
  );
}
