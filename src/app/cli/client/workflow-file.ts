import { isTriggeredBy, type PullRequestType, type TriggerEvent } from '../../../ci/workflows/file/actions.ts';
import { readWorkflow } from '../../../ci/workflows/file/read.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { readTextFile } from '../../../lib/fs/text-file.ts';
import { formatProblem } from '../../../lib/yaml/problems.ts';
import { escapeControlChars, print, printNotice } from '../output.ts';

/** Describes an event: a push to the branch `push`, a pushed `tag`, or a pull request into the branch `pullRequest`. */
interface MatchFlags {
  push?: string;
  tag?: string;
  pullRequest?: string;
  /** What happened to the pull request, such as `opened`. */
  type: PullRequestType;
  json?: boolean;
}

/**
 * Checks a CI workflow file. Its "actions" are CI jobs, not REAPI actions, and are undefined if the file has errors.
 */
export function lintWorkflow(path: string, { json }: { json?: boolean }): void {
  const { actions, problems } = readWorkflow(readTextFile(path));
  const names = actions?.map(({ name }) => name) ?? [];
  const count = (n: number, noun: string): string => `${n || 'no'} ${noun}${n === 1 ? '' : 's'}`;
  const warnings = problems.filter(({ severity }) => severity === 'warning').length;
  const caveat = warnings > 0 ? ` It has ${count(warnings, 'warning')}, so it may not do what you meant.` : '';
  const summary = `${path} is valid, with ${count(names.length, 'action')}.${caveat}`;
  if (json) {
    print(JSON.stringify({ file: path, valid: actions !== undefined, actions: names, problems }));
  } else {
    for (const problem of problems) print(escapeControlChars(formatProblem(path, problem)));
    if (actions) print(escapeControlChars(summary));
  }
  if (!actions) process.exitCode = 1;
}

/** Prints the names of the actions that the event in `flags` would trigger. */
export function matchWorkflow(path: string, flags: MatchFlags): void {
  const event = parseEvent(flags);
  const { actions, problems } = readWorkflow(readTextFile(path));
  for (const problem of problems)
    if (problem.severity !== 'notice') printNotice(escapeControlChars(formatProblem(path, problem)));
  if (!actions) {
    process.exitCode = 1;
    return;
  }
  const names = actions.filter((action) => isTriggeredBy(action, event)).map(({ name }) => name);
  for (const line of flags.json ? [JSON.stringify(names)] : names) print(line);
}

function parseEvent({ push, tag, pullRequest, type }: MatchFlags): TriggerEvent {
  if (push) return { kind: 'push', branch: push };
  if (tag) return { kind: 'tag', tag };
  if (pullRequest) return { kind: 'pull-request', base: pullRequest, types: [type] };
  throw invalidArgument('match', 'give --push BRANCH, --tag TAG or --pull-request BASE');
}
