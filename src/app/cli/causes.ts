import type { Command } from 'commander';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples } from './options.ts';

export function addCausesCommand(program: Command): void {
  const command = program
    .command('causes')
    .description('list the costliest causes of cache misses across builds')
    .option('--since <duration>', 'how far back to look, such as 1d', '7d')
    .option('--kind <kind>', 'list only "avoidable" causes, or those of one kind, such as env, stamp or input')
    .option('--repo <text>', "count only the builds whose repository's URL contains this text")
    .option('--branch <name>', 'count only the builds of this branch')
    .option('--user <name>', 'count only the builds of this user')
    .option('--all', 'list up to 1000 causes, instead of the first 20')
    .option('--json', 'print the result as JSON')
    .addHelpText('after', formatExamples('kiln causes --since 1d', 'kiln causes --kind avoidable --branch main --json'))
    .action(async (flags) => (await import('./client/causes.ts')).listTeamCauses(flags));
  addRemoteOptions(command);
}
