import type { Command } from 'commander';
import { loadConfig } from './config-argument.ts';
import { print } from './output.ts';

export function addMigrate(program: Command): void {
  program
    .command('migrate')
    .description("make or upgrade the tables in a config's databases")
    .argument('<config>', "a server's YAML file")
    .action(run);
}

async function run(path: string): Promise<void> {
  const file = await loadConfig(path);
  const [{ migrateAll, withParts }, { createLogger }] = await Promise.all([
    import('../server/maintenance.ts'),
    import('../../lib/telemetry/log.ts'),
  ]);
  await withParts(file, { log: createLogger('warn'), alwaysMigrate: true }, async (shop) => {
    for await (const { owner, version } of migrateAll(shop, file))
      print(`The tables of the ${owner} are at version ${version}.`);
  });
}
