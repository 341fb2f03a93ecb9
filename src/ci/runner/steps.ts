import { posix } from 'node:path';
import { setUpBazel } from './bazel/set-up.ts';
import type { RunContext } from './run-context.ts';
import type { RunOutput } from './run-output.ts';

/** Runs a CI run's steps in order. Returns the exit code of the first step that fails, or 0 if all succeed. */
export async function runSteps(context: RunContext, commit: string, output: RunOutput): Promise<number> {
  const { spec, workspace, signal, printLine } = context;
  const stepEnv = createStepEnv(context, commit);
  const workingDir = posix.join(workspace.home, 'repo', spec.workingDirectory);
  const getPrelude = await setUpBazel(context, commit);
  for (const [index, step] of spec.steps.entries()) {
    // Step 0 was the checkout.
    output.beginStep({ step: index + 1 });
    if (spec.steps.length > 1) printLine(`step ${index + 1} of ${spec.steps.length}`);
    const prelude = getPrelude(index);
    const script = `${prelude.script}\ncd -- "$1"; exec bash -eo pipefail -c "$2"`;
    const env = { ...stepEnv, ...prelude.env };
    const code = await workspace.exec({ script, args: [workingDir, step], env, onOutput: output.write, signal });
    if (code !== 0) return code;
  }
  return 0;
}

function createStepEnv({ assignment, spec, workspace, printLine }: RunContext, commit: string): Record<string, string> {
  const { home } = workspace;
  const runVariables = {
    GIT_COMMIT: commit,
    GIT_BRANCH: spec.branch,
    BUILDBUDDY_INVOCATION_ID: assignment.invocationId,
    BUILDBUDDY_CI_RUNNER_ROOT_DIR: home,
    BUILDBUDDY_ARTIFACTS_DIRECTORY: `${home}/artifacts`,
    BUILDBUDDY_CI_RUNNER_ABSPATH: `${home}/.kiln/ci-runner`,
    ...(assignment.isTrusted && { BUILDBUDDY_API_KEY: assignment.credential }),
  };
  // A secret cannot be given one of these names, but an earlier release may have stored one.
  for (const name of Object.keys(runVariables).filter((name) => name in assignment.secrets))
    printLine(`the secret ${name} is ignored, because Kiln sets that variable; set it again under another name`);
  return {
    TERM: 'xterm-256color',
    GIT_TERMINAL_PROMPT: '0',
    DEBIAN_FRONTEND: 'noninteractive',
    ...assignment.secrets,
    ...runVariables,
    ...spec.env,
  };
}
