import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import type { MessageInitShape } from '@bufbuild/protobuf';
import { computeFileDigest } from '../../../cache/trees/transfers.ts';
import { CANNOT_FETCH_PREFIX, SNAPSHOT_OVERRIDE_PROPERTY } from '../../../ci/run-settings.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import type { ExecuteResponse } from '../../../protocol/proto/reapi.ts';
import { type RunSpecSchema, Runs } from '../../../protocol/proto/runs.ts';
import { errorFromStatus } from '../../../protocol/status.ts';
import { waitExecution } from '../../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { NEVER_ABORTED } from '../../library/directories.ts';
import { parseEnvFlags } from '../options.ts';
import { escapeControlChars, print, printNotice } from '../output.ts';
import type { RemoteRunFlags } from '../remote-flags.ts';
import { withRemote } from './connection.ts';
import { cancelOnSignal, showOperationOutput, toProcessExitCode } from './follow-operation.ts';
import { expandCommitId } from './git.ts';
import { findLocalRepo, type LocalRepo } from './local-repo.ts';
import { hasCachedBase, packLocalState } from './local-state.ts';
import { fetchRunOutputs } from './run-outputs.ts';
import { uploadWithProgress } from './transfers.ts';

type Spec = MessageInitShape<typeof RunSpecSchema> & { $typeName?: undefined };

export async function runRemotely(given: readonly string[], flags: RemoteRunFlags): Promise<void> {
  if (Boolean(flags.script) === given.length > 0)
    throw invalidArgument('remote', 'give either a Bazel command, such as `build //...`, or --script');
  const repo = findLocalRepo();
  if (!repo && !flags.skip_auto_checkout)
    throw new KilnError(Code.FAILED_PRECONDITION, 'this folder is not in a git repository');
  // Bazel's startup options come before its command.
  const commandIndex = Math.max(
    0,
    given.findIndex((word) => !word.startsWith('-')),
  );
  const runsLocally = given[commandIndex] === 'run' && !flags.run_remotely;
  const split = runsLocally && given.includes('--') ? given.indexOf('--') : given.length;
  const [command = '', ...rest] = runsLocally
    ? ['build', ...given.slice(commandIndex + 1, split)]
    : given.slice(commandIndex);
  const colour = process.stderr.isTTY ? ['--color=yes'] : [];
  const spec = createRunSpec(
    flags.script ??
      ['bazel', ...given.slice(0, commandIndex), command, ...colour, ...rest].map(quoteShellWord).join(' '),
    flags,
    repo,
  );
  const sendsLocalState = repo && !flags.skip_auto_checkout && !flags.run_from_branch && !flags.run_from_commit;

  await withRemote({ ...flags, remote: flags.remote_runner ?? flags.remote }, async (remote) => {
    const run = createRunStarter(remote, flags);
    const runWithLocalState = async (repo: LocalRepo, sendsBase: boolean): ReturnType<typeof run> =>
      run({ ...spec, ...(await sendLocalState(remote, repo, sendsBase)) });
    let { id, response } = await (sendsLocalState ? runWithLocalState(repo, hasCachedBase(repo)) : run(spec));
    if (sendsLocalState && response.status?.message.startsWith(CANNOT_FETCH_PREFIX)) {
      printNotice(
        `kiln: ${escapeControlChars(response.status.message.split('\n')[0] ?? '')}\nkiln: sending it through the cache instead`,
      );
      ({ id, response } = await runWithLocalState(repo, true));
    }
    if (response.status?.code) throw errorFromStatus(response.status);
    process.exitCode = toProcessExitCode(response);
    const outputs =
      command === 'build' && process.exitCode === 0
        ? await fetchRunOutputs(remote.withResumeRetries(), id, repo?.root ?? '.')
        : [];
    if (flags.json) print(JSON.stringify({ invocationId: id, exitCode: process.exitCode, outputs }));
    if (runsLocally && process.exitCode === 0) process.exitCode = runLocally(outputs, rest, given.slice(split + 1));
  });
}

/** Returns a function that starts a run and shows it to its end. Ctrl-C cancels whichever is in progress. */
function createRunStarter(
  remote: RemoteInstance,
  flags: RemoteRunFlags,
): (spec: Spec) => Promise<{ id: string; response: ExecuteResponse }> {
  let current: Promise<string> | undefined;
  return async (spec) => {
    if (!current) cancelOnSignal(remote, () => current as Promise<string>);
    // It is not tried again, which could start two.
    const starting = remote.channel.unary(Runs.method.startRun, spec, { timeoutMs: remote.timeoutMs });
    current = starting.then(
      ({ operation }) => operation,
      () => '',
    );
    const { invocationId: id, operation, url } = await starting;
    if (flags.invocation_id_file) writeFileSync(flags.invocation_id_file, id);
    printNotice(`kiln: started the run ${escapeControlChars(url || id)}`);
    const response = await showOperationOutput(
      (onUpdate) => waitExecution(remote.withResumeRetries(), operation, { onUpdate }),
      {
        cas: remote,
        fn: SHA256,
        ...flags,
      },
    );
    return { id, response };
  };
}

function createRunSpec(script: string, flags: RemoteRunFlags, repo: LocalRepo | undefined): Spec {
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
    ...{
      instanceName: flags.instanceName,
      repo: repo?.address,
      workingDirectory: flags.skip_auto_checkout ? '' : repo?.prefix,
    },
    branch: branch ?? (commit ? '' : repo?.branch),
    commit: commit && expandCommitId(commit),
    steps: [script],
    env: Object.fromEntries([...nonEmptyEntries(defaultEnv), ...parseEnvFlags(flags.env)]),
    platform: Object.fromEntries([...(flags.runner_exec_properties ?? []), ...nonEmptyEntries(platform)]),
    ...{ headers: flags.remote_run_header, timeoutMs: flags.timeout, fetchDepth: flags.git_fetch_depth },
    ...{
      skipCheckout: flags.skip_auto_checkout,
      useSystemGitCredentials: flags.use_system_git_credentials,
      disableRetry: flags.disable_retry,
    },
  };
}

async function sendLocalState(remote: RemoteInstance, repo: LocalRepo, sendsBase: boolean): Promise<Spec> {
  const scratchDir = mkdtempSync(join(tmpdir(), 'kiln-remote-'));
  try {
    const { head, basePack, changesPack, ...state } = packLocalState(repo, scratchDir, sendsBase);
    const hashFile = async (path: string) => ({
      path,
      digest: await computeFileDigest(SHA256, { path, size: statSync(path).size }, NEVER_ABORTED),
    });
    const files = await Promise.all([changesPack, ...(basePack ? [basePack] : [])].map(hashFile));
    await uploadWithProgress(remote, { files, messages: [] });
    const [changes, base] = files.map(({ digest }) => formatDigest(digest));
    return { commit: head, localState: { ...state, changesPack: changes, basePack: base } };
  } finally {
    rmSync(scratchDir, { recursive: true, force: true });
  }
}

/** The program is the output that has its target's name. */
function runLocally(outputs: readonly string[], words: readonly string[], args: readonly string[]): number {
  const names = words.filter((word) => !word.startsWith('-')).map((label) => label.split(/[:/]/).at(-1));
  const program = outputs.length === 1 ? outputs[0] : outputs.find((path) => names.includes(basename(path)));
  if (!program)
    throw new KilnError(Code.FAILED_PRECONDITION, 'no output has the name of the target, so there is nothing to run');
  const { status, error } = spawnSync(program, args, { stdio: 'inherit' });
  if (error) throw error;
  return status ?? 1;
}

function quoteShellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
