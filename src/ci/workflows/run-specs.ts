import { create } from '@bufbuild/protobuf';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { HAS_CONTAINERS, ISOLATES_SECRETS } from '../run-settings.ts';
import type { RunInitiator } from '../runs/initiators.ts';
import type { WorkflowAction } from './file/actions.ts';
import type { Repo } from './repos.ts';
import type { WorkflowTrigger } from './triggers.ts';

/** Returns the spec of the run that executes a workflow action for a trigger. */
export function createWorkflowRunSpec(repo: Repo, action: WorkflowAction, trigger: WorkflowTrigger): RunSpec {
  const { commit, branch, tag, pull } = trigger;
  const { pullRequest } = action.triggers;
  const isMerged = pull !== undefined && (pullRequest?.mergeWithBase ?? true);
  const image = action.imageName && repo.images[action.imageName];
  const variables = {
    CI: 'true',
    GIT_BASE_BRANCH: pull?.base ?? branch,
    GIT_REPO_DEFAULT_BRANCH: repo.default_branch,
    GIT_PR_NUMBER: String(pull?.number ?? 0),
    ...(!pull?.isFork && { REPO_USER: repo.gitUser }),
    ...(tag && { GIT_TAG: tag }),
    ...(trigger.actor && { BUILD_USER: trigger.actor }),
  };
  return create(RunSpecSchema, {
    instanceName: repo.instance,
    repo: repo.url,
    useSystemGitCredentials: repo.useSystemGitCredentials,
    commit,
    branch,
    tag,
    base: pull && { branch: pull.base, isMerged, mergeIntervalMs: pullRequest?.mergeWithBaseInterval },
    // If pull requests trigger this action, pushes fetch the full history too. Pull requests resume their snapshots,
    // and would otherwise each have to fetch it.
    fetchDepth: isMerged ? 0 : (action.fetchDepth ?? (pullRequest ? 0 : 1)),
    cleanExclude: [...(action.cleanExclude ?? [])],
    workingDirectory: action.workingDirectory,
    steps: [...action.steps],
    env: { ...variables, ...action.env, ...trigger.env },
    platform: { ...(image && { 'container-image': image }), ...action.platform },
    timeoutMs: action.timeoutMs,
    priority: action.priority,
    disableRetry: trigger.disableRetry,
  });
}

/**
 * Returns the initiator of a workflow's run. Its `owner` keeps each action's workspaces apart from those of other
 * actions and of `kiln remote`. A fork's run shares them only with runs of the same pull request.
 */
export function createWorkflowInitiator(repo: Repo, action: string, { pull }: WorkflowTrigger): RunInitiator {
  const forkPullNumber = pull?.isFork ? pull.number : undefined;
  const name = forkPullNumber ? `fork:${repo.name}#${forkPullNumber}` : `workflow:${repo.name}`;
  return {
    identity: {
      name,
      role: 'none',
      actor: forkPullNumber ? 'kiln-fork' : 'kiln-workflow',
      subject: repo.name,
      workflow: action,
    },
    caller: name,
    // A fork may not even execute remotely: its Bazel actions could run on a worker with no sandbox, and be cached.
    role: forkPullNumber ? 'fork' : 'write',
    owner: JSON.stringify(['workflow', repo.id, forkPullNumber ?? repo.epoch, action]),
    needs: [forkPullNumber ? HAS_CONTAINERS : ISOLATES_SECRETS],
    title: { command: 'workflow', name: action },
  };
}
