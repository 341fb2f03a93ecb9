import { posix } from 'node:path';
import { type BazelSupport, probeBazel } from './bazel-probe.ts';
import { type RunContext, runSetupScript } from './run-context.ts';
import type { RunOutput } from './run-output.ts';

/** Where Bazel writes its execution log, under the home directory: outside both the checkout and the artifacts. */
const EXECUTION_LOG = '.kiln/execution-log.zst';

/**
 * Writes `~/.bazelrc` and resets the artifacts directory. Bazel reads the home .bazelrc after the workspace's, so its
 * flags take precedence. `~/.kiln/ci-runner` only runs Bazel. It is there for steps that call
 * `$BUILDBUDDY_CI_RUNNER_ABSPATH`.
 */
const SETUP_SCRIPT = `printf %s "$BAZELRC" >~/.bazelrc
rm -rf ~/artifacts ~/${EXECUTION_LOG}
mkdir -p ~/artifacts ~/repo ~/.kiln
printf '#!/bin/sh\\nexec bazel "$@"\\n' >~/.kiln/ci-runner
chmod +x ~/.kiln/ci-runner`;

/** Runs a CI run's steps in order. Returns the exit code of the first step that fails, or 0 if all succeed. */
export async function runSteps(context: RunContext, commit: string, output: RunOutput): Promise<number> {
  const { spec, workspace, signal, printLine } = context;
  const env = createStepEnv(context, commit);
  const workingDir = posix.join(workspace.home, 'repo', spec.workingDirectory);
  const bazelrc = createBazelrc(context, commit, await probeBazel(context, workingDir, env));
  await runSetupScript(context, 'set up Bazel', { script: SETUP_SCRIPT, env: { BAZELRC: bazelrc } });
  for (const [index, step] of spec.steps.entries()) {
    // Step 0 was the checkout.
    output.beginStep({ step: index + 1 });
    if (spec.steps.length > 1) printLine(`step ${index + 1} of ${spec.steps.length}`);
    const script = 'cd -- "$1"; exec bash -eo pipefail -c "$2"';
    const code = await workspace.exec({ script, args: [workingDir, step], env, onOutput: output.write, signal });
    if (code !== 0) return code;
  }
  return 0;
}

function createStepEnv({ assignment, spec, workspace: { home } }: RunContext, commit: string): Record<string, string> {
  return {
    TERM: 'xterm-256color',
    GIT_TERMINAL_PROMPT: '0',
    DEBIAN_FRONTEND: 'noninteractive',
    GIT_COMMIT: commit,
    GIT_BRANCH: spec.branch,
    BUILDBUDDY_INVOCATION_ID: assignment.invocationId,
    BUILDBUDDY_CI_RUNNER_ROOT_DIR: home,
    BUILDBUDDY_ARTIFACTS_DIRECTORY: `${home}/artifacts`,
    BUILDBUDDY_CI_RUNNER_ABSPATH: `${home}/.kiln/ci-runner`,
    ...assignment.secrets,
    ...(assignment.isTrusted && { BUILDBUDDY_API_KEY: assignment.credential }),
    ...spec.env,
  };
}

/** Returns a .bazelrc that connects Bazel to this server, and defines the `--config` names that BuildBuddy provides. */
function createBazelrc(
  { assignment, spec, workspace }: RunContext,
  commit: string,
  { isBeforeBazel5, takesExecutionLog }: BazelSupport,
): string {
  // A trusted run may write to the action cache. A run that `buildsLocally` may not use remote execution.
  const { credential, invocationId, resultsUrl, isTrusted } = assignment;
  const url = `grpc://${workspace.server}`;
  const configs = {
    // Bazel before version 5 sends no headers with build events, so the credential goes in the address. Later versions
    // use the header, because a server on a recent Node rejects an address that contains a credential.
    buildbuddy_bes_backend: `--bes_backend=${isBeforeBazel5 ? `grpc://${credential}@${workspace.server}` : url}`,
    buildbuddy_bes_results_url: `--bes_results_url=${resultsUrl}`,
    buildbuddy_remote_cache: `--remote_cache=${url}`,
    buildbuddy_api_key: `--remote_header=x-buildbuddy-api-key=${credential}`,
  };
  const optionalConfigs = {
    buildbuddy_remote_executor: `--remote_executor=${assignment.buildsLocally ? '' : url}`,
    buildbuddy_experimental_remote_downloader: `--experimental_remote_downloader=${url}`,
  };
  const metadata = {
    PARENT_INVOCATION_ID: invocationId,
    BRANCH_NAME: spec.shownBranch || spec.branch,
    DEFAULT_BRANCH: spec.env.GIT_REPO_DEFAULT_BRANCH,
    COMMIT_SHA: commit,
    USER: spec.env.BUILD_USER,
  };
  const defaultFlags = [
    ...Object.values(configs),
    ...(isBeforeBazel5 ? [] : [`--bes_header=x-buildbuddy-api-key=${credential}`]),
    ...(assignment.buildsLocally ? ['--remote_executor='] : []),
    ...(takesExecutionLog ? [`--execution_log_compact_file=${workspace.home}/${EXECUTION_LOG}`] : []),
    `--remote_instance_name=${spec.instanceName}`,
    `--remote_upload_local_results=${isTrusted}`,
    ...Object.entries(metadata).flatMap(([name, value]) => (value ? `--build_metadata=${name}=${value}` : [])),
  ];
  return [
    // The idle timeout is disabled, because it would count the time that Bazel's server spent saved in a snapshot.
    `startup ${escapeBazelrcWord(`--output_user_root=${workspace.home}/output`)} --max_idle_secs=0`,
    ...defaultFlags.map((flag) => `build ${escapeBazelrcWord(flag)}`),
    ...Object.entries({ ...configs, ...optionalConfigs }).map(
      ([name, flag]) => `build:${name} ${escapeBazelrcWord(flag)}`,
    ),
    '',
  ].join('\n');
}

/** Escapes text so that Bazel reads it as one word of a .bazelrc. Control characters become spaces. */
function escapeBazelrcWord(text: string): string {
  return text.replace(/\p{Cc}/gu, ' ').replace(/[\\'"# ]/g, '\\$&');
}
