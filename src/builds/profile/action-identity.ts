import type { TimeParts } from './views.ts';

/** An action as Bazel reports it, in its profile or in the text of its critical path. Its texts are not yet redacted. */
export interface ReportedAction {
  readonly description: string;
  /** These three are empty unless Bazel gave them, or the description implies them. */
  readonly target: string;
  readonly mnemonic: string;
  readonly output: string;
  startMs?: number;
  readonly durationMs: number;
  parts: TimeParts;
  /** When the action's first cache lookup began, and when its longest remote execution ended. */
  lookupAt?: number;
  remoteEndAt?: number;
}

export const TEST_MNEMONIC = 'TestRunner';

/** Only in these messages is the label certain to be that of the action's own target. */
const OWNER_LABEL =
  /^(?:Testing|Executing genrule|runfiles for|Creating source manifest for|Writing repo mapping manifest for) (@{0,2}[\w.+~-]*\/\/\S+)/;
const IMPLIED_MNEMONICS: readonly [prefix: string, mnemonic: string][] = [
  ['Testing ', TEST_MNEMONIC],
  ['Executing genrule ', 'Genrule'],
];

/** Returns the target and the mnemonic, where Bazel's progress message gives them away. */
export function inferFromDescription(description: string): { target: string; mnemonic: string } {
  const target = OWNER_LABEL.exec(description)?.[1] ?? '';
  const [, mnemonic = ''] = IMPLIED_MNEMONICS.find(([prefix]) => target && description.startsWith(prefix)) ?? [];
  return { target, mnemonic };
}

/** Returns the progress message in the name of a step of the critical path, which reads like `action 'Linking app'`. */
export function getStepDescription(name: string): string {
  return /^action '(.*?)'?$/s.exec(name)?.[1] ?? name;
}

/** Whether the message is of an action that Bazel does by itself, with no command and no cache request. */
export function isInternalAction({ description }: Pick<ReportedAction, 'description'>): boolean {
  return /^(?:runfiles for|Creating (?:runfiles|source manifest|symlink)|Writing|Symlinking|Expanding template|BazelWorkspaceStatusAction) /.test(
    description,
  );
}

/** Returns the directory of a test's outputs that its message implies, such as `shard_2_of_4_run_1_of_3`, or nothing. */
export function findTestDirectory(description: string): string {
  const numbers = /\(((?:shard|run) \d+ of \d+(?:, run \d+ of \d+)?)\)/.exec(description)?.[1] ?? '';
  return numbers.replace(/,? /g, '_');
}

/** Returns the word of a progress message that is most likely a file, such as `a/b.cc` in `Compiling a/b.cc [for tool]`. */
export function findDescribedPath(description: string): string {
  const words = description.split(' ').slice(1);
  const path = words.find((word) => /[./]/.test(word)) ?? words[0] ?? '';
  return path.includes('//') ? '' : path;
}
