import type { Command } from 'commander';
import { parseNameValue } from '../../lib/name-value.ts';
import { parseDuration } from '../../lib/units.ts';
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
    .description('run a command remotely in a copy of a directory, stream its output, and exit with its exit code')
    .showHelpAfterError('(if that flag is meant for the program, put -- before the program)')
    .argument('<input-root>', "the directory to upload as the action's input root")
    .argument('<command...>', 'the program and its arguments; put -- first if any begins with a hyphen')
    .option('--output-file <path>', 'an output file or directory to download (repeatable)', repeatable(String))
    // The odd default is that of BuildGrid's `bgd execute`, which this command replaces.
    .option('--output-directory <path>', 'the local directory to download the outputs to', 'testing')
    .option(
      '-p, --platform-property <name value>',
      'a platform property that the worker must have (repeatable)',
      repeatable(parseNameValue),
    )
    .option(
      '--env <name=value>',
      'an environment variable for the command (repeatable)',
      // A variable has the same NAME=VALUE form as a platform property.
      repeatable(parseNameValue),
    )
    .option(
      '--timeout <time>',
      "the action's timeout, such as 30s or 10m (default: the server's limit)",
      flagParser(parseDuration),
    )
    .option('--priority <number>', "the action's priority; lower numbers run sooner", flagParser(parsePriority), 0)
    .option('-c, --enable-action-cache', 'use a cached result if there is one, and cache a new result')
    .option('--disable-cancellation', 'leave the action running after Ctrl-C')
    .option('--request-actor <name>', 'the x-request-actor header, for a server whose authorization method is headers')
    .option(
      '--request-subject <name>',
      'the x-request-subject header, for a server whose authorization method is headers',
    )
    .option(
      '--request-workflow <name>',
      'the x-request-workflow header, for a server whose authorization method is headers',
    )
    .action(async (root, args, _, command) => (await load()).executeCommand(root, args, command.optsWithGlobals()));
  execute
    .command('request-dummy')
    .description('submit no-op actions and print their operation names')
    .option('--number <count>', 'the number of actions to submit', countParser(1, 10_000), 1)
    .option('--wait-for-completion', 'wait for the actions to finish, and exit with code 1 if any fails')
    .action(async (_, command) => (await load()).requestDummyActions(command.optsWithGlobals()));
}

/**
 * Rewrites `-p NAME VALUE` to `-p NAME=VALUE` in the arguments of `kiln execute`. BuildGrid's `bgd` takes the first
 * form, but commander cannot parse a flag that has exactly two values.
 */
export function joinPropertyPairs(args: readonly string[]): string[] {
  const joined = [...args];
  if (joined[0] !== 'execute') return joined;
  for (let i = 0; i < joined.length && joined[i] !== '--'; i++) {
    const [flag, name, value] = joined.slice(i, i + 3);
    const isPair = (flag === '-p' || flag === '--platform-property') && !name?.includes('=') && value !== undefined;
    if (isPair && value !== '--') joined.splice(i + 1, 2, `${name}=${value}`);
  }
  return joined;
}

function parsePriority(text: string): number {
  if (/^[-+]?\d{1,9}$/.test(text)) return Number(text);
  throw new Error('it must be a whole number of at most nine digits');
}
