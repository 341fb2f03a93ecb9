import { spawnSync } from 'node:child_process';
import { constants } from 'node:os';
import { basename, join } from 'node:path';
import { Code, KilnError } from '../../../lib/errors.ts';
import type { RunOutputs } from '../../../protocol/proto/runs.ts';
import { printNotice } from '../output.ts';

export interface LocalProgram {
  /** The directory that holds the outputs, and stands for Bazel's execution root. */
  readonly directory: string;
  readonly checkoutRoot: string;
  /** The arguments of `bazel run` before and after `--`. */
  readonly bazelArgs: readonly string[];
  readonly programArgs: readonly string[];
}

/**
 * Runs a program that a runner built, and returns its exit code. Bazel wrote a script with the directory, variables and
 * arguments that `bazel run` would use, and this runs it with the runner's paths replaced by those on this machine.
 */
export function runLocalProgram(outputs: RunOutputs, program: LocalProgram): number {
  const { runScript, execRoot, checkoutRoot } = outputs;
  const paths = new Map([
    [execRoot, program.directory],
    [checkoutRoot, program.checkoutRoot],
  ]);
  const [command = '', ...args] = runScript
    ? ['bash', '-c', replaceScriptPaths(runScript, paths), 'bazel-run']
    : [findNamedOutput(outputs, program)];
  const { status, signal, error } = spawnSync(command, [...args, ...program.programArgs], { stdio: 'inherit' });
  if (error) throw error;
  return signal ? 128 + constants.signals[signal] : (status ?? 1);
}

/** Replaces paths in a script whose only quoting is single quotes and backslashes, as in those that Bazel writes. */
function replaceScriptPaths(script: string, paths: ReadonlyMap<string, string>): string {
  let result = '';
  let isQuoted = false;
  for (let index = 0; index < script.length; ) {
    const [from, to = ''] = [...paths].find(([path]) => path && script.startsWith(path, index)) ?? [];
    const text = from ?? script.slice(index, index + (script[index] === '\\' && !isQuoted ? 2 : 1));
    const escaped = to.replaceAll("'", "'\\''");
    if (text === "'") isQuoted = !isQuoted;
    result += from ? (isQuoted ? escaped : `'${escaped}'`) : text;
    index += text.length;
  }
  return result;
}

/** An older runner sends no script. The program is then the only output, or the one named after the target. */
function findNamedOutput({ shown }: RunOutputs, { directory, bazelArgs }: LocalProgram): string {
  const targetNames = bazelArgs.filter((arg) => !arg.startsWith('-')).map((label) => label.split(/[:/]/).at(-1));
  const path = shown.length === 1 ? shown[0] : shown.find((name) => targetNames.includes(basename(name)));
  if (!path)
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      'cannot run the target locally, because no output is named after it; run it without --run_remotely=false',
    );
  printNotice('kiln: the runner did not send the runfiles, so the program runs without them');
  return join(directory, path);
}
