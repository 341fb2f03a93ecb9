import { create } from '@bufbuild/protobuf';
import { tryOrError } from '../../lib/results.ts';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { expandScopeTemplate, parseScopeTemplate, type Scope } from '../../protocol/scope.ts';
import { HAS_CONTAINERS, ISOLATES_SECRETS } from '../run-settings.ts';
import type { RunInitiator } from '../runs/initiators.ts';
import type { WorkflowAction } from './file/actions.ts';
import { getForkLane } from './lanes.ts';
import type { Repo } from './repos.ts';
import type { WorkflowTrigger } from './triggers.ts';

const FORK_SCOPE = parseScopeTemplate('fork/{repository}/{number}');

/**
 * Returns the spec of the CI run that executes an action (a job in the workflow file) for a trigger, such as a push.
 */
export function createWorkflowRunSpec(repo: Repo, action: WorkflowAction, trigger: WorkflowTrigger): RunSpec {
  const { commit, branch, tag, pull } = trigger;
  const { pullRequest } = action.triggers;
  // A pull request's run merges the base branch into the commit first, unless the action turns that off.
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
    shownBranch: pull?.isFork ? getForkLane(pull.number) : '',
    tag,
    base: pull && { branch: pull.base, isMerged, mergeIntervalMs: pullRequest?.mergeWithBaseInterval },
    // A depth of 0 is the full history, which a merge needs. If pull requests trigger this action, pushes fetch it too.
    // The pull requests' runs resume snapshots of the pushes' workspaces, and would otherwise each have to fetch it.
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
 * Returns the identity and the trust that a workflow's run has. Runs share workspaces only if they have the same
 * `owner`. That keeps each action's workspaces apart from those of other actions and of `kiln remote`, and a fork's run
 * shares them only with runs of the same pull request. `repo.epoch` changes when a secret is replaced or removed.
 */
export function createWorkflowInitiator(repo: Repo, action: string, { pull }: WorkflowTrigger): RunInitiator {
  const forkPullNumber = pull?.isFork ? pull.number : undefined;
  const name = forkPullNumber ? `fork:${repo.name}#${forkPullNumber}` : `workflow:${repo.name}`;
  return {
    identity: {
      name,
      // `recordRun` replaces this with the `role` below.
      role: 'none',
      // `actor`, `subject` and `workflow` are the attributes that the rules of an ACL file can match.
      actor: forkPullNumber ? 'kiln-fork' : 'kiln-workflow',
      subject: repo.name,
      workflow: action,
      scope: forkPullNumber ? getForkScope(repo, forkPullNumber) : undefined,
    },
    caller: name,
    // A fork may not even execute remotely: its Bazel actions could run on a worker with no sandbox.
    role: forkPullNumber ? 'fork' : 'write',
    owner: JSON.stringify(['workflow', repo.id, forkPullNumber ?? repo.epoch, action]),
    // The runner must have these properties: containers for a fork, and otherwise isolation from untrusted runs.
    needs: [forkPullNumber ? HAS_CONTAINERS : ISOLATES_SECRETS],
    title: { command: 'workflow', name: action },
  };
}

/** All runs of a fork's pull request share a cache scope. A repository whose name is too long for one goes by its id. */
function getForkScope({ name, id }: Repo, number: number): Scope {
  const named = tryOrError(() => expandScopeTemplate(FORK_SCOPE, { repository: name, number }));
  return named instanceof Error ? expandScopeTemplate(FORK_SCOPE, { repository: id, number }) : named;
}
