import { Code, KilnError, quote } from '../../lib/errors.ts';
import { decodeTextFile } from '../../lib/fs/text-file.ts';
import { tryOrError } from '../../lib/results.ts';
import { formatProblem } from '../../lib/yaml/problems.ts';
import { checkBranchName } from '../git/git-names.ts';
import type { WorkflowsDeps } from './deps.ts';
import { createDefaultActions, WORKFLOW_FILE_NAMES, type WorkflowAction } from './file/actions.ts';
import { invalidWorkflowFile } from './file/read.ts';
import { readWorkflowInThread } from './file/read-in-thread.ts';
import { GitRemote } from './git-remote.ts';
import type { Repo } from './repos.ts';
import type { WorkflowTrigger } from './triggers.ts';

/** What a repository has at the commit of a trigger. */
export interface WorkflowAtCommit {
  readonly commit: string;
  /** Whether that was the tip of its branch at `seenAt`. It is for what has no branch here. */
  readonly isTip: boolean;
  readonly seenAt: number;
  /** Its workflow file's name, if it has one. */
  readonly file?: string;
  readonly actions: readonly WorkflowAction[];
  /** The file's errors, one a line. */
  readonly errors?: string;
}

export async function loadWorkflow(
  { repos, clock }: WorkflowsDeps,
  repo: Repo,
  trigger: WorkflowTrigger,
  signal: AbortSignal,
): Promise<WorkflowAtCommit> {
  await using remote = await GitRemote.open(await repos.getGitAccess(repo), signal);
  const branch = trigger.pull?.isFork ? '' : trigger.branch;
  if (!trigger.commit) checkBranchName(branch, 'branch');
  const [seenAt, tip] = [clock.now(), branch && (await remote.getBranchTip(branch))];
  const target = trigger.commit || tip;
  if (!target) throw new KilnError(Code.NOT_FOUND, `${repo.name} has no branch ${quote(branch)}`);
  if (trigger.kind === 'manual' && target !== tip && !(await remote.containsCommit(target, branch))) {
    const problem = `${target.slice(0, 12)} is not on ${branch || 'a branch or a tag'}`;
    throw new KilnError(Code.FAILED_PRECONDITION, `${problem}; a fork's commit runs once its pull request is approved`);
  }
  const commit = await remote.fetch(target);
  const revision = { commit, isTip: !branch || tip === commit, seenAt };
  const found = await remote.readFirstFile(commit, WORKFLOW_FILE_NAMES);
  if (!found) return { ...revision, actions: repo.useDefaultConfig ? createDefaultActions(repo.default_branch) : [] };

  const { name: file, bytes } = found;
  const text = bytes && tryOrError(() => decodeTextFile(bytes));
  const { actions, problems } =
    typeof text === 'string'
      ? await readWorkflowInThread(text, signal)
      : invalidWorkflowFile(text?.message ?? 'it is a link that leads to no file');
  if (actions) return { ...revision, file, actions };
  return { ...revision, file, actions: [], errors: problems.map((problem) => formatProblem(file, problem)).join('\n') };
}
