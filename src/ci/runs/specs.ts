import { hash } from 'node:crypto';
import { toBinary } from '@bufbuild/protobuf';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { formatDuration, formatSize, KiB, MiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import { type LocalState, type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { checkBranchName, checkObjectId, MAX_SUBMODULE_DEPTH, MAX_SUBMODULES, parseRepo } from '../git/git-names.ts';
import { parseRunSettings, SNAPSHOT_OVERRIDE_PROPERTY } from '../run-settings.ts';
import { getRunBranches } from '../snapshots/policy.ts';

const MAX_SPEC_SIZE = MiB;
/** Linux limits one argument or environment variable to 128 KiB. */
const MAX_TEXT_SIZE = 120 * KiB;

/**
 * Throws INVALID_ARGUMENT unless a CI run's spec is valid. Returns the digests of the patches and git packs that it
 * refers to.
 */
export function checkRunSpec(spec: RunSpec, maxTimeoutMs: number): Digest[] {
  const { steps, env, localState: local, timeoutMs } = spec;
  if (toBinary(RunSpecSchema, spec).length > MAX_SPEC_SIZE)
    throw invalidArgument(
      'steps',
      `the run's steps and settings exceed the fixed limit of ${formatSize(MAX_SPEC_SIZE)}`,
    );
  if (steps.length === 0) throw invalidArgument('steps', 'there is nothing to run');
  for (const step of steps) checkProcessText(step, 'steps');
  checkEnvVariables(env);
  for (const pattern of spec.cleanExclude) checkProcessText(pattern, 'git_clean_exclude');
  if (!(timeoutMs >= 0 && timeoutMs <= maxTimeoutMs))
    throw invalidArgument(
      'timeout',
      `must be at most ${formatDuration(maxTimeoutMs)} (raise it with --limit run-timeout=DURATION)`,
    );
  checkWorkingDirectory(spec.workingDirectory, 'working_directory');
  // This call only validates: it throws if a setting is malformed.
  parseRunSettings(spec);

  const { current, base, default: defaultBranch } = getRunBranches(spec);
  checkBranchName(current, 'branch');
  checkBranchName(base, 'GIT_BASE_BRANCH');
  checkBranchName(defaultBranch, 'GIT_REPO_DEFAULT_BRANCH');
  // `isMerged` asks the runner to merge the base branch into the commit before it runs the steps.
  if (spec.base?.isMerged && (spec.fetchDepth > 0 || local))
    throw invalidArgument('base', 'a merge requires the full history, and cannot be combined with local state');
  checkBranchName(spec.tag, 'tag');
  checkBranchName(spec.base?.branch ?? '', 'base.branch');
  if (!parseRepo(spec.repo).url && !local?.basePack && !spec.skipCheckout)
    throw invalidArgument('repo', 'the address of a repository is required, unless the checkout is skipped');
  if (spec.commit || local) checkObjectId(spec.commit, 'commit_sha');
  const packs = local ? checkLocalState(local, { submodules: 0 }, 0) : [];
  return [...spec.patches, ...packs].map((text) => parseDigestText(text, 'patches or packs'));
}

/** Validates the state of a repository and of its submodules, and returns the digests in it. */
function checkLocalState(local: LocalState, counts: { submodules: number }, level: number): string[] {
  const { abbrev, submodules } = local;
  for (const id of [local.base, local.stagedTree, local.workTree, ...local.shallow]) checkObjectId(id, 'local_state');
  if (abbrev !== 0 && (abbrev < 4 || abbrev > 40)) throw invalidArgument('local_state.abbrev', 'must be from 4 to 40');
  counts.submodules += submodules.length;
  if (counts.submodules > MAX_SUBMODULES || level > MAX_SUBMODULE_DEPTH)
    throw invalidArgument('submodules', `the fixed limit is ${MAX_SUBMODULES}, nested ${MAX_SUBMODULE_DEPTH} deep`);
  const nested = submodules.flatMap(({ path, repo, branch, commit, state }) => {
    checkWorkingDirectory(path, 'submodules.path');
    checkBranchName(branch, 'submodules.branch');
    checkObjectId(commit, 'submodules.commit');
    if (!state || (!parseRepo(repo).url && !state.basePack))
      throw invalidArgument('submodules', `${quote(path)} needs a state, and an address or a base pack`);
    return checkLocalState(state, counts, level + 1);
  });
  const optional = [local.basePack, local.tags, local.tagsPack, local.lfs?.pointers ?? ''].filter(Boolean);
  return [local.changesPack, ...optional, ...nested];
}

/**
 * Computes the keys under which runs share state. Runs with the same `scope` (instance, repository and owner) share a
 * git mirror, and one may resume another's snapshot by its id. Runs with the same `key` (scope and platform) share
 * workspaces. `owner` names a group of runs that trust each other. The scope and the key are stored, so a change to how
 * they are computed makes every existing snapshot unreachable.
 */
export function computeWorkspaceKeys(
  { instanceName, repo, platform }: RunSpec,
  owner: string,
): { scope: string; key: string } {
  const hashParts = (...parts: unknown[]): string => hash('sha256', JSON.stringify(parts)).slice(0, 32);
  const scope = hashParts(instanceName, parseRepo(repo).name, owner);
  // The override only picks the snapshot to start from, so it must not give the run a different key.
  const properties = Object.entries(platform).filter(([name]) => name !== SNAPSHOT_OVERRIDE_PROPERTY);
  return { scope, key: hashParts(scope, properties.sort()) };
}

/** Throws INVALID_ARGUMENT unless every name and value can be an environment variable. */
export function checkEnvVariables(env: Readonly<Record<string, string>>, field = 'env'): void {
  for (const [name, value] of Object.entries(env)) {
    if (!/^[A-Za-z_][\w.-]{0,255}$/.test(name))
      throw invalidArgument(field, `${quote(name)} is not a valid variable name`);
    checkProcessText(value, `${field}.${name}`);
  }
}

export function checkWorkingDirectory(path: string, field: string): void {
  // The pattern finds a leading slash, a `..` segment or a NUL.
  if (/^\/|(^|\/)\.\.(\/|$)|\0/.test(path))
    throw invalidArgument(field, "must be a relative path below the repository's root");
}

/** Throws INVALID_ARGUMENT unless `text` can be passed to a process as one argument or variable. */
export function checkProcessText(text: string, field: string): void {
  if (text.includes('\0') || Buffer.byteLength(text) > MAX_TEXT_SIZE)
    throw invalidArgument(field, `expected text with no NUL, within the fixed limit of ${formatSize(MAX_TEXT_SIZE)}`);
}
