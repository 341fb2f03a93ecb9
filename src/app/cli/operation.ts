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
      'kiln operation cancel NAME',
    ),
  );
  operation
    .command('status')
    .description('show an operation')
    .argument('<name>')
    .option('--show-request-metadata', 'also shows the tool and the build that asked for it')
    .action(async (name, _, command) => (await load()).showOperation(name, command.optsWithGlobals()));
  operation
    .command('wait')
    .description('show an operation at each change, until it is done')
    .argument('<name>')
    .action(async (name, _, command) => (await load()).waitForOperation(name, command.optsWithGlobals()));
  operation
    .command('cancel')
    .description('cancel an operation')
    .argument('<name>')
    .action(async (name, _, command) => (await load()).cancelAndShowOperation(name, command.optsWithGlobals()));
  operation
    .command('list')
    .description('list operations; without a filter, those that are not done')
    .option('--filter <filter>', 'which, and in what order')
    .addOption(new Option('--filter-string <filter>').hideHelp())
    .option('--page-size <count>', "how many (default: the server's most)", countParser(1, 2 ** 31 - 1))
    .option('--page-token <token>', 'goes on from an earlier page')
    .action(async (_, command) => (await load()).printOperations(command.optsWithGlobals()));
}
