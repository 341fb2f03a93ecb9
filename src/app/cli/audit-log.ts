import { type Command, Option } from 'commander';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { parseDuration } from '../../lib/units.ts';
import { addRemoteOptions } from './connection-options.ts';
import { countParser, flagParser, formatExamples, parsePathFlag } from './options.ts';

const AUDIT_LOG_HELP = `
By default this command opens the server's database directly. With --remote or
KILN_REMOTE it calls a server instead, which requires the role admin.`;

export function addAuditLogCommand(program: Command): void {
  const command = program
    .command('audit-log')
    .description('list what admins have done, and who has signed in, newest first')
    .argument('[words...]', "text to find in an entry's actor, address, action, target, detail or error")
    .option('--actor <name>', 'only the entries of this caller, such as key:alice')
    .option('--action <name>', 'only this action, such as key.create, or group of actions, such as key')
    .addOption(new Option('--outcome <outcome>', 'only this outcome').choices(['ok', 'failed', 'denied', 'unknown']))
    .option('--since <time>', 'only from this time on: an age such as 7d, or a date', flagParser(parseAgeOrDate))
    .option('--until <time>', 'only before this time', flagParser(parseAgeOrDate))
    .option('--limit <count>', 'the most entries to print', countParser(1, 10_000_000), 100)
    .option(
      '--data-dir <path>',
      'the data directory, for a server with no config file (default: ~/.local/share/kiln)',
      parsePathFlag,
    )
    .addOption(new Option('--config <file>', "the server's config file, if it has one").conflicts('dataDir'))
    .option('--json', 'print one line of JSON for each entry')
    .addHelpText('after', AUDIT_LOG_HELP)
    .addHelpText(
      'after',
      formatExamples(
        'kiln audit-log --action key --since 30d',
        'kiln audit-log alice --outcome denied --remote grpcs://cache.example.com',
        'kiln audit-log --config server.yml --limit 1000000 --json > audit-log.jsonl',
      ),
    )
    .action(async (words, flags) => {
      const { printAuditLog } = await import('./client/audit-log.ts');
      await printAuditLog(words, { ...flags, remoteSource: command.getOptionValueSource('remote') });
    });
  addRemoteOptions(command);
}

function parseAgeOrDate(text: string): number {
  if (!/^\d{4}-/.test(text)) return Math.max(1, Date.now() - parseDuration(text));
  const time = Date.parse(text);
  if (!Number.isNaN(time)) return Math.max(1, time);
  throw new KilnError(Code.INVALID_ARGUMENT, `${quote(text)} is not a date such as 2027-01-31 or 2027-01-31T09:00Z`);
}
