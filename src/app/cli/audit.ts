import type { Command } from 'commander';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples } from './options.ts';

export function addAuditCommand(program: Command): void {
  const command = program
    .command('audit')
    .description('list the outputs that differed when the server ran cached actions again')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', formatExamples('kiln server start --audit 1%', 'kiln audit', 'kiln audit --json'))
    .action(async (flags) => (await import('./client/audit.ts')).printAuditReport(flags));
  addRemoteOptions(command);
}
