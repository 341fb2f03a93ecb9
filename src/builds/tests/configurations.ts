import { hash } from 'node:crypto';
import type { StoredScope } from '../scopes.ts';
import type { BuildFacts } from '../views.ts';
import { SCOPED_SERIES_PREFIX } from './tables.ts';
import type { ConfigurationFacts } from './test-events.ts';
import type { TestConfiguration } from './views.ts';

/*
 * Bazel's id of a configuration is a checksum of nearly every option, so `--test_env` or `--runs_per_test` would start a
 * new history. Its mnemonic is too coarse, since a build with a sanitizer has the same one as a build without. Here a
 * configuration is its mnemonic, its platform, and the flags that change the program under test or how it is started.
 */

const TESTED_FLAGS = new Set([
  ...['platforms', 'compiler', 'define', 'features', 'copt', 'cxxopt', 'conlyopt', 'per_file_copt', 'linkopt'],
  ...['dynamic_mode', 'javacopt', 'jvmopt', 'java_runtime_version', 'run_under', 'test_arg', 'collect_code_coverage'],
]);
/** Matches a flag that a project defines itself, such as `--//build:ssl=boring` or `--no@rules_go//go/config:race`. */
const STARLARK_FLAG = /^--(?:no)?(?:@|\/\/)/;
const MAX_NAME_LENGTH = 300;

/** `facts` is absent if the build did not describe the configuration, or an older release stored it. */
export function describeConfiguration(facts: ConfigurationFacts | undefined, build: BuildFacts): TestConfiguration {
  const { mnemonic = '', platform = '' } = facts ?? {};
  const flags = (build.options ?? []).filter(
    (option) => STARLARK_FLAG.test(option) || TESTED_FLAGS.has(/^--(\w+)/.exec(option)?.[1] ?? ''),
  );
  const words = [
    mnemonic || 'unknown configuration',
    mnemonic.includes(platform) ? '' : `on ${platform}`,
    build.command === 'coverage' ? 'with coverage' : '',
    ...new Set(flags),
  ];
  const name = words.filter(Boolean).join(' ');
  return { key: shortHash(name), name: name.length > MAX_NAME_LENGTH ? `${name.slice(0, MAX_NAME_LENGTH)}…` : name };
}

export function findTestFilter({ options = [] }: BuildFacts): string | undefined {
  const prefix = '--test_filter=';
  return options.findLast((option) => option.startsWith(prefix))?.slice(prefix.length, MAX_NAME_LENGTH) || undefined;
}

/** All series of a label start with this, so they are neighbours in an index. */
export function getLabelPrefix(label: string): string {
  return shortHash(label);
}

/** A series is the history of one label in one repository and one configuration. */
export function getSeriesKey(label: string, repo: string, configurationKey: string): string {
  return getLabelPrefix(label) + shortHash(`${repo}\n${configurationKey}`);
}

/** A cache scope's results are kept in series of their own, which the team's history and flaky tests leave out. */
export function getScopePrefix(scope: StoredScope): string {
  return scope ? SCOPED_SERIES_PREFIX + hash('sha256', scope, 'base64url').slice(0, 22) : '';
}

function shortHash(text: string): string {
  return hash('sha256', text, 'base64url').slice(0, 10);
}
