import type { Command } from 'commander';
import { addRemoteOptions } from './connection-options.ts';
import { formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/purge.ts')> => import('./client/purge.ts');

/**
 * A purge is a rule that stops the cache from serving some results. Each kind of purge is a subcommand, listed here
 * with its argument and its description.
 */
const KINDS = {
  entry: ['<action-digest>', "purge one action's cached result; with DIGEST@SCOPE, only in that cache scope"],
  invocation: ['<id>', 'purge every result that one build wrote'],
  caller: ['<name>', 'purge every result that one caller wrote, or produced as a worker'],
  scope: ['<name>', 'purge every result in one cache scope'],
} as const;

export function addPurgeCommand(program: Command): void {
  const purge = program
    .command('purge')
    .description('stop serving cached results that cannot be trusted (requires an admin key)')
    .configureHelp({ showGlobalOptions: true })
    .option('--json', 'print the result as JSON')
    .addHelpText(
      'afterAll',
      formatExamples(
        'kiln purge entry HASH/SIZE',
        'kiln purge caller key:old-ci',
        'kiln purge list',
        'kiln purge undo 7',
      ),
    );
  addRemoteOptions(purge);
  for (const [kind, [argument, description]] of Object.entries(KINDS)) {
    purge
      .command(kind)
      .description(description)
      .argument(argument)
      .action(async (value, _, command) => (await load()).requestPurge({ kind, value }, command.optsWithGlobals()));
  }
  purge
    .command('all')
    .description('purge every result that has been written until now')
    .action(async (_, command) => (await load()).requestPurge({ kind: 'all', value: '' }, command.optsWithGlobals()));
  purge
    .command('undo')
    .description('take back a purge, so that its results are served again')
    .argument('<id-or-kind>', "the purge's number, or entry, invocation, caller, scope or all")
    .argument('[value]', 'after a kind, what was purged; its latest purge is undone')
    .option('--all', 'also undo every other purge of the same thing')
    .action(async (idOrKind, value, _, command) =>
      (await load()).requestUndo(idOrKind, value, command.optsWithGlobals()),
    );
  purge
    .command('list')
    .description('list the purges, newest first')
    .argument('[words...]', 'text to find in what was purged, or in who purged it')
    .option('--state <state>', 'active, ended, undone or all', 'active')
    .action(async (words, _, command) => (await load()).printPurges(words, command.optsWithGlobals()));
}
