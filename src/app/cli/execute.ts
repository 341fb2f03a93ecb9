import type { Command } from 'commander';
import { parseDuration } from '../../lib/units.ts';
import { parsePlatformProperty } from '../../protocol/platform.ts';
import { addCasOptions, createClientCommand } from './connection-options.ts';
import { countParser, flagParser, formatExamples, repeatable } from './options.ts';

const load = (): Promise<typeof import('./client/execute.ts')> => import('./client/execute.ts');

export function addExecuteCommand(program: Command): void {
  const execute = createClientCommand(program, 'execute', 'run a command on a worker').addHelpText(
    'afterAll',
    formatExamples(
      'kiln execute command . -- ls -l',
      "kiln execute command src --env PATH=/usr/bin:/bin --output-file app --output-directory out -- sh -c 'cc *.c -o app'",
      'kiln execute command . -p OSFamily linux --enable-action-cache -- ./test.sh',
      'kiln execute request-dummy --number 100 --wait-for-completion',
    ),
  );
  addCasOptions(execute);
  execute
    .command('command')
    .description(
      "run a command in a copy of a directory, show its output as it comes, and exit with the command's code",
    )
    .showHelpAfterError("(put -- before the program, if that flag is the program's)")
    .argument('<input-root>', 'the directory')
    .argument('<command...>', 'the program and its arguments; put -- first if any begins with a hyphen')
    .option('--output-file <path>', 'a file or a directory to bring back (repeatable)', repeatable(String))
    .option('--output-directory <path>', 'where those go', 'testing')
    .option(
      '-p, --platform-property <name value>',
      'what the worker must offer (repeatable)',
      repeatable(parsePlatformProperty),
    )
    .option('--env <name=value>', "a variable of the command's (repeatable)", repeatable(parsePlatformProperty))
    .option('--timeout <time>', "how long it may run (default: the server's limit)", flagParser(parseDuration))
    .option('--priority <number>', 'the lower, the sooner', flagParser(parsePriority), 0)
    .option('-c, --enable-action-cache', 'takes a cached result, and caches a new one')
    .option('--disable-cancellation', 'leaves the action running after Ctrl-C')
    .option('--request-actor <name>', 'for a server whose method is `headers`')
    .option('--request-subject <name>', 'likewise')
    .option('--request-workflow <name>', 'likewise')
    .action(async (root, args, _, command) => (await load()).executeCommand(root, args, command.optsWithGlobals()));
  execute
    .command('request-dummy')
    .description("ask for actions that do nothing, and print their operations' names")
    .option('--number <count>', 'how many', countParser(1, 10_000), 1)
    .option('--wait-for-completion', 'waits for them, and exits 1 if any fails')
    .action(async (_, command) => (await load()).requestDummyActions(command.optsWithGlobals()));
}

/** `bgd` takes `-p NAME VALUE`, and commander has no flag of two words. `-p NAME=VALUE` works too. */
export function joinPropertyPairs(args: readonly string[]): string[] {
  const joined = [...args];
  for (let at = 0; joined[0] === 'execute' && at < joined.length && joined[at] !== '--'; at++) {
    const [flag, name, value] = joined.slice(at, at + 3);
    const isPair = (flag === '-p' || flag === '--platform-property') && !name?.includes('=') && value !== undefined;
    if (isPair && value !== '--') joined.splice(at + 1, 2, `${name}=${value}`);
  }
  return joined;
}

function parsePriority(text: string): number {
  if (/^[-+]?\d{1,9}$/.test(text)) return Number(text);
  throw new Error('it must be a whole number of at most nine digits');
}
