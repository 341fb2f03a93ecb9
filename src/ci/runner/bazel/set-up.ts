import { MiB } from '../../../lib/units.ts';
import { type RunContext, WorkspaceError } from '../run-context.ts';
import type { ShellCommand } from '../workspace.ts';
import {
  BAZELRC_HEADING,
  type BazelrcOptions,
  createBazelrc,
  EXECUTION_LOG_PATH,
  findCacheConflict,
  findOtherServer,
} from './bazelrc.ts';
import { OWN_FLAG_LINE, parseOwnFlags } from './own-flags.ts';

/** Shell text to run before a step, and the variables that it reads and then unsets. */
export interface StepPrelude {
  readonly script: string;
  readonly env: Record<string, string>;
}

/** The files that may hold Bazel's flags. Searching every file would read the whole of a resumed snapshot's checkout. */
const SCRIPT_PATTERNS =
  '*bazelrc* *.rc *.sh *.bash *.mk *Makefile *ustfile *Taskfile* *bazelw tools/bazel* ci/* .ci/* scripts/*';
const SEARCHED = 'the checkout has been searched';
const MAX_FOUND_LENGTH = MiB;

/**
 * Resets the artifacts directory, and prints the lines that have a flag of interest. `~/.kiln/ci-runner` only runs
 * Bazel. It is there for steps that call `$BUILDBUDDY_CI_RUNNER_ABSPATH`.
 */
const PREPARE_SCRIPT = `rm -rf ~/artifacts ~/.bazelrc ~/.kiln/bin ~/${EXECUTION_LOG_PATH}
mkdir -p ~/artifacts ~/repo ~/.kiln
if [ ! -x ~/.kiln/ci-runner ]; then
  printf '#!/bin/sh\\nexec bazel "$@"\\n' >~/.kiln/ci-runner
  chmod +x ~/.kiln/ci-runner
fi
[ ! -f /etc/bazel.bazelrc ] || grep -H --null -E "$1" /etc/bazel.bazelrc || :
cd ~/repo && [ -d .git ] || exit 0
set -f
status=0
timeout 60 git -c grep.lineNumber=false -c grep.column=false grep --no-color --untracked -zIE "$1" -- $2 || status=$?
[ $status -gt 1 ] || echo ${SEARCHED}`;

/**
 * Stands in for `bazel` and `bazelisk`, to name the runner's .bazelrc even if Bazel would not read it from the home
 * directory. Bazel reads a file only once if it is named twice. The wrapper takes itself off the `PATH`, which Bazel may
 * pass to actions. Bazelisk wants its own flags first.
 */
const WRAPPER_SCRIPT = `#!/usr/bin/env bash
bin=\${0%/*}
PATH=:$PATH: PATH=\${PATH//":$bin:"/:} PATH=\${PATH#:} PATH=\${PATH%:}
heading=
[ ! -f ~/.bazelrc ] || read -r heading <~/.bazelrc
file=~/.bazelrc
[[ $heading = '${BAZELRC_HEADING}' && " $* " != *' --nohome_rc '* ]] || file=\${bin%/*}/bazelrc
flags=("--bazelrc=$file")
case $1 in
  --strict | --migrate | --bisect=*) flags=("$1" "\${flags[@]}"); shift ;;
  --version | --print_env | --ignore_all_rc_files) flags=() ;;
esac
`;

const WRITE_BAZELRC_SCRIPT = `printf %s "$KILN_BAZELRC" >~/.bazelrc
printf %s "$KILN_BAZELRC" >~/.kiln/bazelrc
unset KILN_BAZELRC`;

const INSTALL_WRAPPERS_SCRIPT = `for name in bazel bazelisk; do
  command -v $name >/dev/null || continue
  mkdir -p ~/.kiln/bin
  printf %s "$KILN_WRAPPER" >~/.kiln/bin/$name
  chmod +x ~/.kiln/bin/$name
done
unset KILN_WRAPPER`;

/**
 * Prepares the home directory for Bazel, and returns the prelude of each step. The first step's prelude writes the
 * .bazelrc, since every command that is started in a container or a virtual machine adds to the time of a warm run.
 */
export async function setUpBazel(context: RunContext, commit: string): Promise<(stepIndex: number) => StepPrelude> {
  const { assignment, spec, workspace, serverAddresses, ticket, printLine } = context;
  const found = await prepareHome(context);
  const options: BazelrcOptions = {
    assignment,
    spec,
    commit,
    home: workspace.home,
    url: `grpc://${ticket}@${workspace.server}`,
    kilnAddresses: [...serverAddresses, `grpc://${workspace.server}`],
    ownFlags: parseOwnFlags(found, spec),
    isSearched: found.endsWith(`${SEARCHED}\n`),
  };
  const conflict = findCacheConflict(options);
  if (conflict)
    printLine(
      `Bazel does not use Kiln's cache by default, because ${conflict.source} names another server in ` +
        `--${conflict.name} (pass --config=buildbuddy_remote_cache to use it; if that address is Kiln's, ` +
        'give it to the runner as --server-alias)',
    );

  // Bazel copies its environment into its build events, which must not take the run's credential to another server.
  const hidesKey = findOtherServer(options, 'bes_backend') !== undefined;
  // A step that calls Bazel by its path would pass the wrapper's directory to actions, so it is added only if needed.
  const isWrapped = hidesKey || options.ownFlags.some(({ name }) => name === 'nohome_rc');
  const wrapper = `${WRAPPER_SCRIPT}${hidesKey ? 'unset BUILDBUDDY_API_KEY\n' : ''}exec "\${0##*/}" "\${flags[@]}" "$@"\n`;
  const later: StepPrelude = { script: isWrapped ? 'PATH=~/.kiln/bin:$PATH' : '', env: {} };
  const first: StepPrelude = {
    script: [WRITE_BAZELRC_SCRIPT, isWrapped ? INSTALL_WRAPPERS_SCRIPT : '', later.script].join('\n'),
    env: { KILN_BAZELRC: createBazelrc(options), ...(isWrapped && { KILN_WRAPPER: wrapper }) },
  };
  return (stepIndex) => (stepIndex === 0 ? first : later);
}

/** Runs `PREPARE_SCRIPT`, and returns the start of what it prints. */
async function prepareHome({ workspace, signal }: RunContext): Promise<string> {
  const output = { stdout: '', stderr: '' };
  const onOutput: ShellCommand['onOutput'] = (stream, data) => {
    if (output[stream].length < MAX_FOUND_LENGTH) output[stream] += data;
  };
  const code = await workspace.exec({
    script: PREPARE_SCRIPT,
    args: [OWN_FLAG_LINE, SCRIPT_PATTERNS],
    onOutput,
    signal,
  });
  if (code !== 0)
    throw new WorkspaceError(`cannot set up Bazel: ${output.stderr.trim().slice(-4000) || `exit code ${code}`}`);
  return output.stdout;
}
