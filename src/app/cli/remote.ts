import { type Command, Option } from 'commander';
import { parseDuration } from '../../lib/units.ts';
import { parsePlatformProperty } from '../../protocol/platform.ts';
import { addRemoteOptions } from './connection-options.ts';
import { flagParser, formatExamples, parsePathFlag, repeatable } from './options.ts';
import type { RemoteRunFlags } from './remote-flags.ts';

const SWITCHES = {
  use_system_git_credentials: "fetch with the runner's own credentials",
  skip_auto_checkout: 'leave the checkout as it is',
  disable_retry: 'fail if the runner does, and do not try another',
};

export function addRemoteCommand(program: Command): void {
  const command = program
    .command('remote')
    .description('run a Bazel command or a script on a warm runner, with your local changes')
    .usage('[flags] <bazel command>')
    .argument('[words...]', "Bazel's command, flags and targets")
    .action(async (args: string[], flags: RemoteRunFlags) =>
      (await import('./client/remote-run.ts')).runRemotely(args, flags),
    );
  addRemoteOptions(command);
  command
    .option('--script <text>', 'shell text to run, in place of a Bazel command')
    .option('--os <name>', "the runner's system: linux or darwin")
    .option('--arch <name>', "the runner's processor: amd64 or arm64")
    .option('--container_image <image>', 'docker://IMAGE')
    .option('--env <name[=value]>', 'a variable; with no value, as it is here (repeatable)', repeatable(String))
    .option('--timeout <duration>', 'such as 30m or 1h30m', flagParser(parseDuration))
    .addOption(new Option('--remote_runner <address>', 'the same as --remote').env('BUILDBUDDY_REMOTE_RUNNER'))
    .option(
      '--runner_exec_properties <name=value>',
      "a platform property, part of the snapshot's key (repeatable)",
      repeatable(parsePlatformProperty),
    )
    .option(
      '--remote_run_header <name=value>',
      'x-buildbuddy-platform.NAME=VALUE sets one outside the key (repeatable)',
      repeatable(String),
    )
    .option('--run_from_branch <branch>', "run the remote's branch, without your local changes")
    .option('--run_from_commit <commit>', 'likewise')
    .option('--run_from_snapshot <id>', 'resume this snapshot; an id, or {"snapshotId": ID}')
    .option('--run_remotely <boolean>', 'with false, `run` builds there and runs here', flagParser(parseBoolean), true)
    .option('--git_fetch_depth <count>', 'the commits to fetch; 0 or -1 for all', flagParser(parseDepth))
    .option('--invocation_id_file <file>', "receives the run's id", parsePathFlag)
    .option('--json', "prints the run's id and exit code as JSON, and its output to stderr")
    .addHelpText(
      'after',
      formatExamples(
        'kiln remote test //...',
        'kiln remote --env CI=1 build //app --config=buildbuddy_remote_executor',
        "kiln remote --script 'bazel query //... | wc -l'",
      ),
    );
  for (const [name, help] of Object.entries(SWITCHES)) command.option(`--${name}`, help);
}

/**
 * Puts `--` before Bazel's command, so that what follows is Bazel's. It also reads the forms that Go's flags have, such
 * as `--disable_retry=true` and a bare `--run_remotely`.
 */
export function separateBazelCommand(program: Command, argv: readonly string[]): string[] {
  if (argv[0] !== 'remote') return [...argv];
  const options = program.commands.find((command) => command.name() === 'remote')?.options ?? [];
  const kilnArgs = ['remote'];
  for (let at = 1; at < argv.length; at++) {
    const word = argv[at] as string;
    const [flag = '', value] = word.split(/=(.*)/s);
    if (word === '--' || !word.startsWith('-')) return [...kilnArgs, '--', ...argv.slice(word === '--' ? at + 1 : at)];
    if (word === '--run_remotely') continue;
    if (flag.slice(2) in SWITCHES && (value === 'true' || value === 'false'))
      kilnArgs.push(...(value === 'true' ? [flag] : []));
    else
      kilnArgs.push(
        word,
        ...(value === undefined && options.some(({ long, required }) => long === flag && required)
          ? argv.slice(++at, at + 1)
          : []),
      );
  }
  return kilnArgs;
}

function parseBoolean(text: string): boolean {
  if (text !== 'true' && text !== 'false') throw new Error('expected true or false');
  return text === 'true';
}

function parseDepth(text: string): number {
  if (!/^(-1|\d{1,9})$/.test(text)) throw new Error('expected a whole number, or -1');
  return Math.max(0, Number(text));
}
