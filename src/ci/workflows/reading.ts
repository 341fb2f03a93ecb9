import { Code, KilnError, quote } from '../../lib/errors.ts';
import { decodeTextFile } from '../../lib/fs/text-file.ts';
import { attempt } from '../../lib/outcomes.ts';
import { formatProblem } from '../../lib/yaml/problems.ts';
import { checkBranch } from '../git/git-names.ts';
import { type Action, defaultActions, FILE_NAMES } from './file/actions.ts';
import { wholeFileError } from './file/read.ts';
import { readApart } from './file/read-apart.ts';
import { GitRemote } from './git.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Repo } from './repos.ts';
import type { Trigger } from './triggers.ts';

/** What a repository has at the commit of a trigger. */
export interface Reading {
  readonly commit: string;
  /** Whether that was the tip of its branch at `seenAt`. It is for what has no branch here. */
  readonly isTip: boolean;
  readonly seenAt: number;
  /** Its workflow file's name, if it has one. */
  readonly file?: string;
  readonly actions: readonly Action[];
  /** The file's errors, one a line. */
  readonly errors?: string;
}

export async function readAt(
  { repos, clock }: WorkflowsGround,
  repo: Repo,
  trigger: Trigger,
  signal: AbortSignal,
): Promise<Reading> {
  await using remote = await GitRemote.open(await repos.accessOf(repo), signal);
  const branch = trigger.pull?.isFork ? '' : trigger.branch;
  if (!trigger.commit) checkBranch(branch, 'branch');
  const [seenAt, tip] = [clock.now(), branch && (await remote.tipOf(branch))];
  const wanted = trigger.commit || tip;
  if (!wanted) throw new KilnError(Code.NOT_FOUND, `${repo.name} has no branch ${quote(branch)}`);
  if (trigger.kind === 'manual' && wanted !== tip && !(await remote.isOwn(wanted, branch))) {
    const problem = `${wanted.slice(0, 12)} is not on ${branch || 'a branch or a tag'}`;
    throw new KilnError(Code.FAILED_PRECONDITION, `${problem}; a fork's commit runs once its pull request is approved`);
  }
  const commit = await remote.fetch(wanted);
  const place = { commit, isTip: !branch || tip === commit, seenAt };
  const found = await remote.firstFile(commit, FILE_NAMES);
  if (!found) return { ...place, actions: repo.useDefaultConfig ? defaultActions(repo.default_branch) : [] };

  const { name: file, bytes } = found;
  const text = bytes && attempt(() => decodeTextFile(bytes));
  const { actions, problems } =
    typeof text === 'string'
      ? await readApart(text, signal)
      : wholeFileError(text?.message ?? 'it is a link that leads to no file');
  if (actions) return { ...place, file, actions };
  return { ...place, file, actions: [], errors: problems.map((problem) => formatProblem(file, problem)).join('\n') };
}
