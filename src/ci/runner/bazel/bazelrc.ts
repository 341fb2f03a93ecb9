import { escapeBazelrcWord } from '../../../builds/bazelrc/words.ts';
import type { Assignment, RunSpec } from '../../../protocol/proto/runs.ts';
import { getOutputFlags } from '../outputs/collect-outputs.ts';
import { encodeInvocationPolicy, type FlagPolicy } from './invocation-policy.ts';
import type { OwnFlag } from './own-flags.ts';

/** Where Bazel writes its execution log, under the home directory: outside both the checkout and the artifacts. */
export const EXECUTION_LOG_PATH = '.kiln/execution-log.zst';
/** The first line of the runner's .bazelrc, by which it can be told from a file that has replaced it. */
export const BAZELRC_HEADING = '# Kiln writes this file for each run.';

export interface BazelrcOptions {
  readonly assignment: Assignment;
  readonly spec: RunSpec;
  readonly commit: string;
  readonly home: string;
  /** The relay's address, with the run's ticket in it. */
  readonly url: string;
  /** The values with which a repository's own flags may name this Kiln server. */
  readonly kilnAddresses: readonly string[];
  readonly ownFlags: readonly OwnFlag[];
  /** Whether `ownFlags` is from a complete search of a checkout. */
  readonly isSearched: boolean;
}

/** Finds a flag in use that sends Bazel to a server other than Kiln. */
export function findOtherServer(
  { ownFlags, kilnAddresses }: Pick<BazelrcOptions, 'ownFlags' | 'kilnAddresses'>,
  flag: 'remote_cache' | 'remote_executor' | 'bes_backend',
): OwnFlag | undefined {
  return ownFlags.find(
    ({ name, value, isInUse }) => name === flag && isInUse && value !== '' && !kilnAddresses.includes(value),
  );
}

/**
 * Finds the flag because of which Kiln's cache cannot be a default. Another executor does not find the inputs that
 * Bazel uploads to Kiln, and another cache does not know the name of Kiln's instance.
 */
export function findCacheConflict(options: BazelrcOptions): OwnFlag | undefined {
  const executor = options.assignment.buildsLocally ? undefined : findOtherServer(options, 'remote_executor');
  return executor ?? (options.spec.instanceName ? findOtherServer(options, 'remote_cache') : undefined);
}

/**
 * Returns a .bazelrc that connects Bazel to this server, and defines the `--config` names that BuildBuddy provides.
 * Bazel reads the home directory's .bazelrc after the workspace's, so an ordinary line here would override the
 * workspace. The defaults are therefore an invocation policy.
 */
export function createBazelrc(options: BazelrcOptions): string {
  const { assignment, spec, home, url, ownFlags } = options;
  const formatLine = (section: string, flag: string): string => `${section} ${escapeBazelrcWord(`--${flag}`)}`;
  const instance = spec.instanceName ? [`remote_instance_name=${spec.instanceName}`] : [];
  const configs = {
    buildbuddy_bes_backend: [`bes_backend=${url}`],
    buildbuddy_bes_results_url: [`bes_results_url=${assignment.resultsUrl}`],
    buildbuddy_remote_cache: [`remote_cache=${url}`, ...instance],
    buildbuddy_remote_executor: assignment.buildsLocally
      ? ['remote_executor=']
      : [`remote_executor=${url}`, ...instance],
    buildbuddy_experimental_remote_downloader: [`experimental_remote_downloader=${url}`],
    // Kiln's address carries the credential, so this config only has to exist.
    buildbuddy_api_key: [`build_metadata=PARENT_INVOCATION_ID=${assignment.invocationId}`],
  };
  const defaults = listDefaults(options);
  const policy = `invocation_policy=${encodeInvocationPolicy(listPolicies(options, defaults))}`;
  const formatDefaults = (values: Record<string, string>): string[] =>
    Object.entries(values).map(([flag, value]) => formatLine('build', `${flag}=${value}`));
  return [
    BAZELRC_HEADING,
    formatLine('startup', `output_user_root=${home}/output`),
    // The idle timeout is disabled, because it would count the time that Bazel's server spent saved in a snapshot.
    formatLine('startup', 'max_idle_secs=0'),
    // Bazel refuses a second policy.
    ...(ownFlags.some(({ name }) => name === 'invocation_policy')
      ? formatDefaults(listOverrides(options, defaults))
      : [
          '# This policy supplies these defaults, which any other .bazelrc and the command line override:',
          ...formatDefaults(defaults).map((line) => `#   ${line}`),
          formatLine('startup', policy),
        ]),
    ...getOutputFlags(options, home).map((flag) => formatLine('build', flag)),
    ...listMetadata(options).map((item) => formatLine('build', `build_metadata=${item}`)),
    ...Object.entries(configs).flatMap(([name, flags]) => flags.map((flag) => formatLine(`build:${name}`, flag))),
    '',
  ].join('\n');
}

function listDefaults(options: BazelrcOptions): Record<string, string> {
  const { assignment, spec, home, url, ownFlags, isSearched } = options;
  const usesKilnCache = !findCacheConflict(options);
  const usesKilnEvents = !findOtherServer(options, 'bes_backend');
  // Bazel refuses to write two kinds of execution log at once.
  const mayWriteLog = isSearched && !ownFlags.some(({ name }) => name.startsWith('execution_log_'));
  // Kiln finds the log in its cache, through the build's events.
  const takesExecutionLog = mayWriteLog && usesKilnEvents && usesKilnCache && !findOtherServer(options, 'remote_cache');
  return {
    bes_backend: url,
    ...(usesKilnEvents && { bes_results_url: assignment.resultsUrl }),
    ...(usesKilnCache && { remote_cache: url }),
    ...(usesKilnCache && spec.instanceName && { remote_instance_name: spec.instanceName }),
    // An untrusted run may write results only if it has a cache scope for them.
    ...(!assignment.isTrusted && !assignment.writesToScope && { remote_upload_local_results: 'false' }),
    ...(assignment.buildsLocally && { remote_executor: '' }),
    ...(takesExecutionLog && { execution_log_compact_file: `${home}/${EXECUTION_LOG_PATH}` }),
  };
}

/**
 * Does what the policy would with ordinary lines, which override the workspace's. It leaves out the flags that the
 * repository sets, except those that it sets only to Kiln's address, which need the relay to be authenticated.
 */
function listOverrides(
  { assignment, url, kilnAddresses, ownFlags }: BazelrcOptions,
  defaults: Record<string, string>,
): Record<string, string> {
  const listOwn = (flag: string): OwnFlag[] => ownFlags.filter(({ name, isInUse }) => name === flag && isInUse);
  const namesOnlyKiln = (flag: string): boolean => listOwn(flag).every(({ value }) => kilnAddresses.includes(value));
  // An executor that only a script or a `--config` names must not become the executor of every build.
  const executesAtKiln =
    namesOnlyKiln('remote_executor') && listOwn('remote_executor').some(({ isAlways }) => isAlways);
  return {
    ...Object.fromEntries(Object.entries(defaults).filter(([flag]) => namesOnlyKiln(flag))),
    ...(executesAtKiln && { remote_executor: url }),
    ...(assignment.buildsLocally && { remote_executor: '' }),
  };
}

/** Besides the defaults, the policy sends a flag that names Kiln's address through the relay, and so authenticates it. */
function listPolicies(
  { url, kilnAddresses, ownFlags }: BazelrcOptions,
  defaults: Record<string, string>,
): FlagPolicy[] {
  // A name has only one policy. `remote_cache` needs that for its default, so it is redirected under its old name.
  const redirected = ['remote_http_cache', 'remote_executor', 'bes_backend'];
  const downloaders = ['experimental_remote_downloader', 'remote_downloader'];
  const backends = ownFlags.filter(({ name }) => name === 'bes_backend');
  const chooseWhen = (flag: string): FlagPolicy['when'] => {
    // A fork may not execute remotely, whatever its .bazelrc says.
    if (flag === 'remote_executor') return 'always';
    if (flag !== 'bes_backend' || !backends.some(({ value }) => kilnAddresses.includes(value))) return 'unset';
    // `bes_backend` has no second name. Its default is the empty value, which is redirected unless it is asked for.
    return backends.some(({ value, isInUse }) => isInUse && value === '') ? kilnAddresses : ['', ...kilnAddresses];
  };
  return [
    ...[...redirected, ...downloaders].map((flag) => ({ flag, isForBuilds: false, value: url, when: kilnAddresses })),
    ...Object.entries(defaults).map(([flag, value]) => ({ flag, isForBuilds: true, value, when: chooseWhen(flag) })),
  ];
}

/** A policy cannot supply one key of `--build_metadata`, so the keys that a .bazelrc sets are left out here. */
function listMetadata({ assignment, spec, commit, ownFlags }: BazelrcOptions): string[] {
  const metadata = {
    PARENT_INVOCATION_ID: assignment.invocationId,
    BRANCH_NAME: spec.shownBranch || spec.branch,
    DEFAULT_BRANCH: spec.env.GIT_REPO_DEFAULT_BRANCH,
    COMMIT_SHA: commit,
    USER: spec.env.BUILD_USER,
  };
  const own = ownFlags.filter(({ name, isInBazelrc, isInUse }) => name === 'build_metadata' && isInBazelrc && isInUse);
  return Object.entries(metadata)
    .filter(([key, value]) => value && !own.some((flag) => flag.value.startsWith(`${key}=`)))
    .map(([key, value]) => `${key}=${value}`);
}
