import { hash } from 'node:crypto';
import { toBinary } from '@bufbuild/protobuf';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { formatDuration, formatSize, KiB, MiB } from '../../lib/units.ts';
import type { Digest } from '../../protocol/digest.ts';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { checkBranchName, checkObjectId, parseRepo } from '../git/git-names.ts';
import { parseRunSettings, SNAPSHOT_OVERRIDE_PROPERTY } from '../run-settings.ts';
import { getRunBranches } from '../snapshots/policy.ts';

const MAX_SPEC_SIZE = MiB;
/** Linux takes no longer argument or variable. */
const MAX_TEXT_SIZE = 120 * KiB;

/** Throws unless a runner can act on `spec` as it is. Returns the blobs that it names. */
export function checkRunSpec(spec: RunSpec, maxTimeoutMs: number): Digest[] {
  const { steps, env, localState: local, timeoutMs } = spec;
  if (toBinary(RunSpecSchema, spec).length > MAX_SPEC_SIZE)
    throw invalidArgument('steps', `a run is described in at most ${formatSize(MAX_SPEC_SIZE)}`);
  if (steps.length === 0) throw invalidArgument('steps', 'there is nothing to run');
  for (const step of steps) checkProcessText(step, 'steps');
  checkEnvVariables(env);
  for (const pattern of spec.cleanExclude) checkProcessText(pattern, 'git_clean_exclude');
  if (!(timeoutMs >= 0 && timeoutMs <= maxTimeoutMs))
    throw invalidArgument('timeout', `it must be at most ${formatDuration(maxTimeoutMs)} (the limit run-timeout)`);
  checkWorkingDirectory(spec.workingDirectory, 'working_directory');
  parseRunSettings(spec);

  const { own, base, default: defaultBranch } = getRunBranches(spec);
  for (const [field, name] of Object.entries({
    branch: own,
    GIT_BASE_BRANCH: base,
    GIT_REPO_DEFAULT_BRANCH: defaultBranch,
  }))
    checkBranchName(name, field);
  if (spec.base?.isMerged && (spec.fetchDepth > 0 || local))
    throw invalidArgument('base', 'a merge needs all of the history, and no local state');
  checkBranchName(spec.tag, 'tag');
  checkBranchName(spec.base?.branch ?? '', 'base.branch');
  if (!parseRepo(spec.repo).url && !local?.basePack && !spec.skipCheckout)
    throw invalidArgument('repo', 'the address of a repository is required, unless the checkout is skipped');
  if (spec.commit || local) checkObjectId(spec.commit, 'commit_sha');
  for (const id of local ? [local.base, local.stagedTree, local.workTree, ...local.shallow] : [])
    checkObjectId(id, 'local_state');
  const packs = local ? [local.changesPack, ...(local.basePack ? [local.basePack] : [])] : [];
  return [...spec.patches, ...packs].map((text) => parseDigestText(text, 'patches or packs'));
}

export function computeWorkspaceKeys(
  { instanceName, repo, platform }: RunSpec,
  owner: string,
): { scope: string; key: string } {
  const hashParts = (...parts: unknown[]): string => hash('sha256', JSON.stringify(parts)).slice(0, 32);
  const scope = hashParts(instanceName, parseRepo(repo).name, owner);
  const properties = Object.entries(platform).filter(([name]) => name !== SNAPSHOT_OVERRIDE_PROPERTY);
  return { scope, key: hashParts(scope, properties.sort()) };
}

export function checkEnvVariables(env: Readonly<Record<string, string>>, field = 'env'): void {
  for (const [name, value] of Object.entries(env)) {
    if (!/^[A-Za-z_][\w.-]{0,255}$/.test(name))
      throw invalidArgument(field, `${quote(name)} is not the name of a variable`);
    checkProcessText(value, `${field}.${name}`);
  }
}

export function checkWorkingDirectory(path: string, field: string): void {
  if (/^\/|(^|\/)\.\.(\/|$)|\0/.test(path)) throw invalidArgument(field, 'it must be a path below the root');
}

export function checkProcessText(text: string, field: string): void {
  if (text.includes('\0') || Buffer.byteLength(text) > MAX_TEXT_SIZE)
    throw invalidArgument(field, `expected at most ${formatSize(MAX_TEXT_SIZE)} of text with no NUL`);
}
