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

/** A repository's CI workflow file at one commit. Its `actions` are CI jobs, not Bazel actions. */
export interface WorkflowAtCommit {
  readonly commit: string;
  /** The tip of the commit's lane (see lanes.ts) at `seenAt`, or '' if its branch or tag had been deleted. */
  readonly tip: string;
  /** Whether the commit is that tip. */
  readonly isTip: boolean;
  /** When the remote was asked for the tip, in milliseconds since the Unix epoch. */
  readonly seenAt: number;
  /** The name of the workflow file, if the commit has one. */
  readonly file?: string;
  readonly actions: readonly WorkflowAction[];
  /** The file's errors, one per line. If there are any, `actions` is empty. */
  readonly errors?: string;
  /** The warnings of a file that has no errors, each with its line. */
  readonly warnings?: readonly string[];
}

/** Fetches the trigger's commit, or its branch's tip, and parses the workflow file there. */
export async function loadWorkflow(
  { repos }: WorkflowsDeps,
  repo: Repo,
  trigger: WorkflowTrigger,
  { seenAt, signal }: { seenAt: number; signal: AbortSignal },
): Promise<WorkflowAtCommit> {
  await using remote = await GitRemote.open(await repos.getGitAccess(repo), signal);
  // `pull` is the pull request that caused the trigger, if any. A fork's branch does not exist in this repository.
  const branch = trigger.pull?.isFork ? '' : trigger.branch;
  if (!trigger.commit) checkBranchName(branch, 'branch');
  const tip = await findTip(remote, trigger);
  const target = trigger.commit || tip;
  if (!target) throw new KilnError(Code.NOT_FOUND, `${repo.name} has no branch ${quote(branch)}`);
  // A manual run gets the repository's secrets, so it must not be possible to start one on a fork's commit.
  if (trigger.kind === 'manual' && target !== tip && !(await remote.containsCommit(target, branch))) {
    const problem = `${target.slice(0, 12)} is not on ${branch || 'a branch or a tag'}`;
    throw new KilnError(Code.FAILED_PRECONDITION, `${problem}; a fork's commit runs once its pull request is approved`);
  }
  const commit = await remote.fetch(target);
  const revision = { commit, tip: tip ?? commit, isTip: (tip ?? commit) === commit, seenAt };
  const found = await remote.readFirstFile(commit, WORKFLOW_FILE_NAMES);
  // With `useDefaultConfig`, a commit that has no workflow file runs `bazel test //...`.
  if (!found) return { ...revision, actions: repo.useDefaultConfig ? createDefaultActions(repo.default_branch) : [] };

  const { name: file, bytes } = found;
  const text = bytes && tryOrError(() => decodeTextFile(bytes));
  const { actions, problems } =
    typeof text === 'string'
      ? await readWorkflowInThread(text, signal)
      : invalidWorkflowFile(text?.message ?? 'the file is a symlink that does not point to a file in the repository');
  const lines = problems.map((problem) => formatProblem(file, problem));
  if (actions) return { ...revision, file, actions, warnings: lines };
  return { ...revision, file, actions: [], errors: lines.join('\n') };
}

/** Returns the tip of a trigger's lane, '' if it has been deleted, or undefined if only the trigger can tell. */
async function findTip(
  remote: GitRemote,
  { branch, tag, pull, rerunOf }: WorkflowTrigger,
): Promise<string | undefined> {
  // GitHub may send a new pull request's event before it has created the ref.
  if (pull?.isFork) return (await remote.getPullHead(pull.number)) ?? (rerunOf ? '' : undefined);
  if (tag) return (await remote.getTagCommit(tag)) ?? '';
  return branch ? ((await remote.getBranchTip(branch)) ?? '') : undefined;
}
