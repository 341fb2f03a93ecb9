import { type Command, Option } from 'commander';
import { createClientCommand } from './connection-options.ts';
import { countParser, formatExamples } from './options.ts';

const load = (): Promise<typeof import('./client/operation.ts')> => import('./client/operation.ts');

export function addOperationCommand(program: Command): void {
  const operation = createClientCommand(program, 'operation', 'inspect and cancel remote actions').addHelpText(
    'afterAll',
    formatExamples(
      'kiln operation list',
      "kiln operation list --filter 'stage = COMPLETED & sort_order = completed_time(desc)' --page-size 20",
      'kiln operation status NAME --show-request-metadata',
      'kiln operation cancel NAME NAME',
      "kiln operation cancel --filter 'invocation_id = ID'",
    ),
  );
  operation
    .command('status')
    .description("show an operation's status")
    .argument('<name>', "the operation's name")
    .option('--show-request-metadata', 'also show the tool and the invocation that requested the operation')
    .action(async (name, _, command) => (await load()).showOperation(name, command.optsWithGlobals()));
  operation
    .command('wait')
    .description('wait for an operation to finish, printing each change of state')
    .argument('<name>', "the operation's name")
    .action(async (name, _, command) => (await load()).waitForOperation(name, command.optsWithGlobals()));
  operation
    .command('cancel')
    .description('cancel operations, by their names or by a filter')
    .argument('[names...]', "the operations' names")
    .option('--filter <filter>', 'cancel every unfinished operation that this expression selects; see the examples')
    .action(async (names, _, command) =>
      (await import('./client/cancel-operations.ts')).cancelRemoteOperations(names, command.optsWithGlobals()),
    );
  operation
    .command('list')
    .description('list operations (by default, the unfinished ones)')
    .option('--filter <filter>', 'an expression that selects and sorts operations; see the examples')
    // This is a hidden alias of --filter.
    .addOption(new Option('--filter-string <filter>').hideHelp())
    .option(
      '--page-size <count>',
      "the maximum number of operations to list (default: the server's maximum)",
      countParser(1, 2 ** 31 - 1),
    )
    .option('--page-token <token>', 'list the next page, using the token printed with the previous one')
    .action(async (_, command) => (await load()).printOperations(command.optsWithGlobals()));
}
