import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { finished } from 'node:stream/promises';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { getUnfetchablePaths } from '../../../ci/git/unfetchable.ts';
import { RUN_SCRIPT_PATH, SNAPSHOT_OVERRIDE_PROPERTY } from '../../../ci/run-settings.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import type { ExecuteResponse } from '../../../protocol/proto/reapi.ts';
import { type RunSpecSchema, Runs, WantedOutputs } from '../../../protocol/proto/runs.ts';
import { errorFromStatus } from '../../../protocol/status.ts';
import { waitExecution } from '../../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { parseEnvFlags } from '../options.ts';
import { escapeControlChars, print, printNotice } from '../output.ts';
import type { RemoteRunFlags } from '../remote-flags.ts';
import { withRemote } from './connection.ts';
import { cancelOnSignal, showOperationOutput, toProcessExitCode } from './follow-operation.ts';
import { expandCommitId } from './git.ts';
import { runLocalProgram } from './local-program.ts';
import { findLocalRepo, type LocalRepo } from './local-repo.ts';
import { fetchRunOutputs } from './run-outputs.ts';
import { reportIgnoredState, sendLocalState } from './send-local-state.ts';
import { replaceTestLogPaths } from './test-log-paths.ts';

/** The fields of a RunSpec message. Ruling out `$typeName` makes this a plain object, which can be spread. */
type Spec = MessageInitShape<typeof RunSpecSchema> & { $typeName?: undefined };

const OUTPUT_DIRECTORY = 'bb-out';
const OUTPUTS_BY_COMMAND = new Map([
  ['build', WantedOutputs.BUILT_FILES],
  ['test', WantedOutputs.TEST_LOGS],
  ['coverage', WantedOutputs.TEST_LOGS],
]);

/** A Bazel command line, split into the parts that `kiln remote` treats differently. */
interface BazelCommandLine {
  readonly startupOptions: readonly string[];
  readonly command: string;
  readonly commandArgs: readonly string[];
  /** The program's arguments if it is to run locally, and otherwise undefined. */
  readonly localRunArgs?: readonly string[];
}

/**
 * Implements `kiln remote`, which runs a Bazel command or a script as a CI run on a runner, a machine that runs whole
 * builds. It uploads the local changes, starts the run, streams its output, and downloads the outputs of a `build` or
 * the logs of failed tests. The process's exit code is set from the run's.
 */
export async function runRemotely(bazelArgs: readonly string[], flags: RemoteRunFlags): Promise<void> {
  const hasCommand = bazelArgs.length > 0;
  if (Boolean(flags.script) === hasCommand)
    throw invalidArgument('remote', 'give either a Bazel command, such as `build //...`, or --script');
  const repo = findLocalRepo();
  if (!repo && !flags.skip_auto_checkout)
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      'this directory is not in a git repository; run the command in one, or pass --skip_auto_checkout',
    );
  const { startupOptions, command, commandArgs, localRunArgs } = splitBazelCommandLine(bazelArgs, flags.run_remotely);
  const colour = process.stderr.isTTY ? ['--color=yes'] : [];
  // With --script_path, `bazel run` writes a script instead of running the program.
  const scriptFlag = localRunArgs ? ` --script_path="$HOME/${RUN_SCRIPT_PATH}"` : '';
  const bazelScript = ['bazel', ...startupOptions, command, ...colour, ...commandArgs].map(quoteShellWord).join(' ');
  const wanted = localRunArgs ? WantedOutputs.PROGRAM : (OUTPUTS_BY_COMMAND.get(command) ?? WantedOutputs.NONE);
  const spec = { ...createRunSpec(flags.script ?? bazelScript + scriptFlag, flags, repo), wantedOutputs: wanted };
  const checkoutRoot = resolve(repo?.root ?? '.');
  const directory = join(checkoutRoot, OUTPUT_DIRECTORY);
  const sendsLocalState = repo && !flags.skip_auto_checkout && !flags.run_from_branch && !flags.run_from_commit;

  await withRemote({ ...flags, remote: flags.remote_runner ?? flags.remote }, async (remote) => {
    const run = createRunStarter(remote, flags, wanted === WantedOutputs.TEST_LOGS ? directory : undefined);
    const runWithLocalState = async (repo: LocalRepo, unfetchable: string[]): ReturnType<typeof run> => {
      const sent = await sendLocalState(remote, repo, { unfetchable, isShallow: Boolean(spec.fetchDepth) });
      const ended = await run({ ...spec, ...sent });
      if (!ended.response.status?.code) reportIgnoredState(sent.localState, ended.response);
      return ended;
    };
    let { id, response } = await (sendsLocalState ? runWithLocalState(repo, []) : run(spec));
    // The local changes are relative to base commits. Those that the runner cannot fetch are uploaded too.
    const unfetchable = getUnfetchablePaths(response.status);
    if (sendsLocalState && unfetchable.length > 0) {
      printNotice(`kiln: ${escapeControlChars(response.status?.message.split('\n')[0] ?? '')}`);
      const names = unfetchable.map((path) => (path ? `the submodule ${escapeControlChars(path)}` : 'the repository'));
      printNotice(`kiln: sending ${names.join(', ')} through the cache instead`);
      ({ id, response } = await runWithLocalState(repo, unfetchable));
    }
    if (response.status?.code) throw errorFromStatus(response.status);
    process.exitCode = toProcessExitCode(response);
    const outputs = await fetchRunOutputs(remote.withResumeRetries(), { id, response }, { wanted, directory });
    const paths = outputs.shown.map((path) => join(directory, path));
    if (flags.json) print(JSON.stringify({ invocationId: id, exitCode: process.exitCode, outputs: paths }));
    if (localRunArgs && process.exitCode === 0)
      process.exitCode = runLocalProgram(outputs, {
        directory,
        checkoutRoot,
        bazelArgs: commandArgs,
        programArgs: localRunArgs,
      });
  });
}

function splitBazelCommandLine(args: readonly string[], runsRemotely: boolean): BazelCommandLine {
  // The command is the first argument that is not an option. Those before it are Bazel's startup options.
  const commandIndex = Math.max(
    0,
    args.findIndex((arg) => !arg.startsWith('-')),
  );
  const startupOptions = args.slice(0, commandIndex);
  const command = args[commandIndex] ?? '';
  if (command !== 'run' || runsRemotely) return { startupOptions, command, commandArgs: args.slice(commandIndex + 1) };
  const separator = args.includes('--') ? args.indexOf('--') : args.length;
  return {
    startupOptions,
    command,
    commandArgs: args.slice(commandIndex + 1, separator),
    localRunArgs: args.slice(separator + 1),
  };
}

/**
 * Returns a function that starts a run and streams its output until it ends. Ctrl-C cancels the latest run. With
 * `testLogDirectory`, the output names the tests' logs by their paths there.
 */
function createRunStarter(
  remote: RemoteInstance,
  flags: RemoteRunFlags,
  testLogDirectory: string | undefined,
): (spec: Spec) => Promise<{ id: string; response: ExecuteResponse }> {
  let operationName: Promise<string> | undefined;
  return async (spec) => {
    // The signal handlers are installed once, with the first run.
    if (!operationName) cancelOnSignal(remote, () => operationName as Promise<string>);
    // The call goes directly to the channel, with no retries, because a retry could start a second run.
    const starting = remote.channel.unary(Runs.method.startRun, spec, { timeoutMs: remote.timeoutMs });
    // If the start fails there is nothing to cancel, so the name is empty. The `await` below throws the failure.
    operationName = starting.then(
      ({ operation }) => operation,
      () => '',
    );
    const { invocationId: id, operation, url } = await starting;
    if (flags.invocation_id_file) writeFileSync(flags.invocation_id_file, id);
    printNotice(`kiln: started the run ${escapeControlChars(url || id)}`);
    const streams = testLogDirectory
      ? {
          stdout: replaceTestLogPaths(process.stdout, testLogDirectory),
          stderr: replaceTestLogPaths(process.stderr, testLogDirectory),
        }
      : undefined;
    const response = await showOperationOutput(
      (onUpdate) => waitExecution(remote.withResumeRetries(), operation, { onUpdate }),
      { cas: remote, fn: SHA256, json: flags.json, isRun: true, streams },
    );
    for (const stream of Object.values(streams ?? {})) await finished(stream.end());
    return { id, response };
  };
}

function createRunSpec(script: string, flags: RemoteRunFlags, repo: LocalRepo | undefined): Spec {
  // If its own branch has no snapshot (saved workspace), a run resumes one of the base branch or the default branch.
  const defaultEnv = {
    BUILD_USER: process.env.USER,
    GIT_REPO_DEFAULT_BRANCH: repo?.defaultBranch,
    GIT_BASE_BRANCH: process.env.GITHUB_BASE_REF,
  };
  const platform = {
    OSFamily: flags.os,
    Arch: flags.arch,
    'container-image': flags.container_image,
    [SNAPSHOT_OVERRIDE_PROPERTY]: flags.run_from_snapshot,
  };
  const nonEmptyEntries = (pairs: object): [string, string][] => Object.entries(pairs).filter(([, value]) => value);
  const { run_from_branch: branch, run_from_commit: commit } = flags;
  return {
    instanceName: flags.instanceName,
    repo: repo?.address,
    workingDirectory: flags.skip_auto_checkout ? '' : repo?.relativeCwd,
    branch: branch ?? (commit ? '' : repo?.branch),
    commit: commit && expandCommitId(commit),
    steps: [script],
    env: Object.fromEntries([...nonEmptyEntries(defaultEnv), ...parseEnvFlags(flags.env)]),
    platform: Object.fromEntries([...(flags.runner_exec_properties ?? []), ...nonEmptyEntries(platform)]),
    headers: flags.remote_run_header,
    timeoutMs: flags.timeout,
    fetchDepth: flags.git_fetch_depth,
    skipCheckout: flags.skip_auto_checkout,
    useSystemGitCredentials: flags.use_system_git_credentials,
    disableRetry: flags.disable_retry,
  };
}

function quoteShellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
