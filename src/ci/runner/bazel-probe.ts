import { type RunContext, runSetupScript } from './run-context.ts';

/** What the Bazel of a CI run may be given in its .bazelrc. */
export interface BazelSupport {
  readonly isBeforeBazel5: boolean;
  /** Whether `--execution_log_compact_file` is known to be harmless. */
  readonly takesExecutionLog: boolean;
}

/**
 * Matches text that asks for an execution log or chooses a Bazel release. Bazel refuses two kinds of log at once, and a
 * second path for the same kind would take the file away from the step that reads it.
 */
const OWN_CHOICE = /execution_log_(binary|json|compact)_file|USE_BAZEL_VERSION/;
/** The same for `grep -E`, except in a line that is a comment, as the line that Kiln prints for a .bazelrc is. */
const OWN_CHOICE_LINE = `^[[:space:]]*([^#[:space:]].*)?(${OWN_CHOICE.source})`;

/** The files that may hold Bazel's flags. Searching every file would read the whole of a resumed snapshot's checkout. */
const SCRIPT_PATTERNS =
  '*bazelrc* *.rc *.sh *.bash *.mk *Makefile *ustfile *Taskfile* tools/bazel* ci/* .ci/* scripts/*';

/**
 * Prints Bazel's version, as the steps would see it. Then prints `no own choice` if the repository has no such line, and
 * no second Bazel release in another directory. A search that fails or takes too long prints nothing.
 */
const PROBE_SCRIPT = `cd -- "$1" 2>/dev/null || exit 0
timeout 10 bazel --version 2>/dev/null </dev/null || exit 0
! grep -qsE "$3" /etc/bazel.bazelrc || exit 0
cd -- "$2" && [ -d .git ] || exit 0
set -f
status=0
timeout 10 git grep --untracked -qIE "$3" -- $4 2>/dev/null || status=$?
[ $status = 1 ] || exit 0
[ "$(git ls-files -s '*.bazelversion' | cut -d' ' -f2 | sort -u | wc -l)" -le 1 ] || exit 0
echo no own choice`;

/**
 * Asks the Bazel that the steps will find for its version. If it is not installed yet, or is still being downloaded, it
 * is taken to be 5 or later, and gets no flag that a later release brought.
 */
export async function probeBazel(
  context: RunContext,
  workingDir: string,
  env: Record<string, string>,
): Promise<BazelSupport> {
  const args = [workingDir, `${context.workspace.home}/repo`, OWN_CHOICE_LINE, SCRIPT_PATTERNS];
  const printed = await runSetupScript(context, 'set up Bazel', { script: PROBE_SCRIPT, args, env });
  const [, major, minor] = (/^bazel (\d+)\.(\d+)\.\d+(?!-pre)/m.exec(printed) ?? []).map(Number);
  const hasFlag = major !== undefined && minor !== undefined && (major > 7 || (major === 7 && minor >= 4));
  const isChosenByRun = [...context.spec.steps, ...Object.values(context.spec.env)].some((text) =>
    OWN_CHOICE.test(text),
  );
  return {
    isBeforeBazel5: /^bazel ([0-4]\.|no_version)/m.test(printed),
    takesExecutionLog: hasFlag && !isChosenByRun && printed.includes('no own choice'),
  };
}
