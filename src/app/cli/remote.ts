import { type Command, Option } from 'commander';
import { parseNameValue } from '../../lib/name-value.ts';
import { parseDuration } from '../../lib/units.ts';
import { addRemoteOptions } from './connection-options.ts';
import { flagParser, formatExamples, parsePathFlag, repeatable } from './options.ts';
import type { RemoteRunFlags } from './remote-flags.ts';

/**
 * The flags that take no value, with their help. Like the flags of BuildBuddy's `bb remote`, they also accept `=true`
 * and `=false`.
 */
const BOOLEAN_FLAGS = {
  use_system_git_credentials: "fetch the repository with the runner's own git credentials",
  skip_auto_checkout: "do not check out the repository; use the runner's workspace as it is",
  disable_retry: 'fail the run if its runner dies, instead of retrying it',
};

/**
 * Adds `kiln remote`, which starts a CI run on a runner: a machine that runs whole builds. A run starts warm by
 * resuming a snapshot, the saved workspace of an earlier run that had the same snapshot key.
 */
export function addRemoteCommand(program: Command): void {
  const command = program
    .command('remote')
    .description('run a Bazel command or a script on a warm runner, with your local changes')
    .usage('[flags] <bazel command>')
    .argument('[args...]', 'the Bazel command, with its flags and targets')
    .action(async (args: string[], flags: RemoteRunFlags) =>
      (await import('./client/remote-run.ts')).runRemotely(args, flags),
    );
  addRemoteOptions(command);
  command
    .option('--script <text>', 'a shell script to run instead of a Bazel command')
    .option('--os <name>', "the runner's operating system: linux or darwin")
    .option('--arch <name>', "the runner's CPU architecture: amd64 or arm64")
    .option('--container_image <image>', 'the container image to run in, as docker://IMAGE')
    .option(
      '--env <name[=value]>',
      'an environment variable for the run; a name alone passes its local value (repeatable)',
      repeatable(String),
    )
    .option(
      '--timeout <duration>',
      "the run's timeout, such as 30m or 1h30m (default: the server's limit)",
      flagParser(parseDuration),
    )
    .addOption(
      new Option('--remote_runner <address>', "the server's gRPC address; overrides --remote").env(
        'BUILDBUDDY_REMOTE_RUNNER',
      ),
    )
    .option(
      '--runner_exec_properties <name=value>',
      'a platform property for the run, which becomes part of the snapshot key (repeatable)',
      repeatable(parseNameValue),
    )
    .option(
      '--remote_run_header <name=value>',
      'a header for the run; x-buildbuddy-platform.NAME=VALUE sets a platform property that is not part of the snapshot key (repeatable)',
      repeatable(String),
    )
    .option('--run_from_branch <branch>', 'run this branch from the git remote, without your local changes')
    .option('--run_from_commit <commit>', 'run this commit from the git remote, without your local changes')
    .option('--run_from_snapshot <id>', 'resume this snapshot, given as an id or as {"snapshotId": ID}')
    .option(
      '--run_remotely <boolean>',
      'if false, `run` builds the target on the runner and runs it on this machine',
      flagParser(parseBoolean),
      true,
    )
    .option(
      '--git_fetch_depth <count>',
      "the number of commits of history to fetch; 0, -1 and the default fetch all, where BuildBuddy's default is automatic",
      flagParser(parseDepth),
    )
    .option('--invocation_id_file <file>', "write the run's invocation id to this file", parsePathFlag)
    .option('--json', "print the run's id, exit code and outputs as JSON, and send its log to stderr")
    .addHelpText(
      'after',
      formatExamples(
        'kiln remote test //...',
        'kiln remote --env CI=1 build //app --config=buildbuddy_remote_executor',
        "kiln remote --script 'bazel query //... | wc -l'",
      ),
    );
  for (const [name, help] of Object.entries(BOOLEAN_FLAGS)) command.option(`--${name}`, help);
}

/**
 * Rewrites the arguments of `kiln remote` for commander. It inserts `--` before the Bazel command, so that Bazel's
 * flags are not parsed as Kiln's. It also turns `--disable_retry=true` into `--disable_retry`, and drops a boolean
 * flag that is `=false`.
 */
export function separateBazelCommand(program: Command, argv: readonly string[]): string[] {
  if (argv[0] !== 'remote') return [...argv];
  const options = program.commands.find((command) => command.name() === 'remote')?.options ?? [];
  const kilnArgs = ['remote'];
  for (let i = 1; i < argv.length; i++) {
    const arg = argv[i] as string;
    if (arg === '--') return [...kilnArgs, ...argv.slice(i)];
    if (!arg.startsWith('-')) return [...kilnArgs, '--', ...argv.slice(i)];
    // With no value this flag means true, which is its default.
    if (arg === '--run_remotely') continue;
    // The capture group makes this split at the first `=` only.
    const [flag = '', value] = arg.split(/=(.*)/s);
    if (flag.slice(2) in BOOLEAN_FLAGS && (value === 'true' || value === 'false')) {
      if (value === 'true') kilnArgs.push(flag);
      continue;
    }
    kilnArgs.push(arg);
    // In commander, `required` means that the option needs a value.
    const takesNextArg = value === undefined && options.some(({ long, required }) => long === flag && required);
    if (takesNextArg && ++i < argv.length) kilnArgs.push(argv[i] as string);
  }
  return kilnArgs;
}

function parseBoolean(text: string): boolean {
  if (text !== 'true' && text !== 'false') throw new Error('expected true or false');
  return text === 'true';
}

/** Parses a fetch depth. Both -1 and 0 mean the whole history, and are returned as 0. */
function parseDepth(text: string): number {
  if (!/^(-1|\d{1,9})$/.test(text)) throw new Error('expected a whole number, or -1');
  return Math.max(0, Number(text));
}
