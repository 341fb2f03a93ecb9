import type { Command } from 'commander';
import { formatExamples, parsePathFlag } from './options.ts';

const load = (): Promise<typeof import('./client/backup.ts')> => import('./client/backup.ts');

export function addBackupCommands(program: Command): void {
  addPlaceOptions(program.command('backup'))
    .description(
      "back up a running or stopped server's keys, builds, purges, repositories and secrets, but not its cache",
    )
    .argument('<file>', 'the file to write, or - for stdout')
    .addHelpText(
      'after',
      formatExamples(
        'kiln backup --data-dir /var/lib/kiln /srv/backups/kiln.tar.gz',
        "kiln backup --config server.yml - | ssh vault 'cat > kiln.tar.gz'",
      ),
    )
    .action(async (file, flags) => (await load()).runBackup(file, flags));
  addPlaceOptions(program.command('restore'))
    .description("put a backup in place of a stopped server's databases, which are kept in a subdirectory")
    .argument('[file]', 'a file that `kiln backup` wrote, or - for stdin')
    .option('--keep-queue', 'let unfinished actions and runs go on; use it if the server has not run since the backup')
    .option('--external', 'make safe the databases that another tool has restored, such as pg_restore; takes no file')
    .option(
      '--replaced <url>',
      'with --external, the PostgreSQL database from before the restore, whose purges and revocations are kept',
    )
    .addHelpText(
      'after',
      formatExamples(
        'kiln restore --data-dir /var/lib/kiln /srv/backups/kiln.tar.gz',
        'kiln restore --external --config fleet.yml',
      ),
    )
    .action(async (file, flags) => (await load()).runRestore(file, flags));
}

function addPlaceOptions(command: Command): Command {
  return command
    .option('--data-dir <path>', "the server's data directory (default: ~/.local/share/kiln)", parsePathFlag)
    .option('--config <file>', "the server's config file, if it has one")
    .option('--json', 'print the result as JSON');
}
