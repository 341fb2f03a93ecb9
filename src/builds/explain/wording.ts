import type { ActionDifference, ActionRef, MissCauseKind, RootCauseReason } from './views.ts';

/** The notes that an explanation shows under a cause. The misses that one miss caused are "downstream" of it. */
export const MISS_NOTES = {
  doNotCache: 'The action is marked do_not_cache, for example by the tag no-cache.',
  local: 'Bazel ran the action locally and may not cache it, for example because of the tag local or no-cache.',
  didNotLook: 'The client did not look in the cache, for example because of --noremote_accept_cached.',
  runsPerTest: 'Bazel does not use cached results for a test that --runs_per_test repeats.',
  testCacheOff: 'Bazel did not look up this test in the cache, because of --nocache_test_results.',
  testFailedBefore: 'Bazel did not look up this test in the cache, because it failed the last time.',
  testRunAgain:
    'Bazel did not look up this test in the cache. It does that after a test has failed, and for one with the tag external or no-cache.',
  failedBefore: 'The action failed the last time, and failures are not cached.',
  neverStored:
    'An earlier build also missed this action and stored no result: the action failed, or that build was stopped or was not allowed to write to the cache.',
  otherScope: 'An earlier build stored a result for this action, but in a cache scope that this build does not read.',
  stillRunning: 'Another build was running this action at the same time.',
  notUploaded:
    'The action is not in the CAS, so it cannot be compared. A client uploads an action only to run it remotely or to store its result.',
  baselineEvicted: 'The earlier version of this action has been evicted from the CAS, so what changed cannot be known.',
  noTree:
    "Which input changed cannot be known. The inputs of an action that runs locally are only in Bazel's execution log, which one of the two builds lacks, and those of a remote action may have been evicted.",
  partOfTree:
    'More inputs may have changed: part of an input tree has been evicted from the CAS, or there are too many changes to list.',
  inputsToo: "The action's inputs changed too, and not all of those changes can be known.",
  onlyEncoding: 'The command and the files are the same. Only their encoding, their properties or do_not_cache differ.',
  mayFollow: 'This action started after another miss had finished, so it may only be downstream of that miss.',
  inferred:
    'With no input trees, an action counts as downstream if its command line names an output of this one. Its own sources may have changed as well.',
  generated:
    'The changed input is a generated file. Bazel wrote it itself, or this server has no record of how it was made.',
  manifest: "Bazel writes this file itself, from the rule's attributes.",
  paramFile: 'The arguments are in a parameter file, whose contents are known only for an action that ran remotely.',
  traced: 'A generated input or a parameter file changed, and which changes altered it cannot be known for certain.',
  notClosest: 'Not every earlier version of the action could be examined, so one of them may differ less.',
  notInOther: 'The other build did not request these actions: it did not need them, or had them up to date.',
  nondeterministic: 'The action produced different outputs than the last time, from the same inputs.',
};

const NOT_CACHED_SUMMARIES = new Map<string | undefined, string>([
  [MISS_NOTES.doNotCache, 'these actions may not be cached'],
  [MISS_NOTES.local, 'these actions run locally and may not be cached'],
  [MISS_NOTES.didNotLook, 'the client did not look in the cache'],
  [MISS_NOTES.runsPerTest, '--runs_per_test runs tests again'],
  [MISS_NOTES.testCacheOff, '--nocache_test_results runs tests again'],
  [MISS_NOTES.testFailedBefore, 'these tests failed the last time'],
  [MISS_NOTES.testRunAgain, 'Bazel did not look these tests up'],
  [MISS_NOTES.failedBefore, 'these actions failed the last time'],
  [MISS_NOTES.neverStored, 'an earlier build missed these actions too, and stored no result'],
  [MISS_NOTES.otherScope, 'these actions were stored only in another cache scope'],
  [MISS_NOTES.stillRunning, 'another build was running these actions at the same time'],
]);
/** What goes before one name, and before several. */
const NOUNS = {
  input: ['', ''],
  env: ['the variable ', 'the variables '],
  argument: ['the argument ', 'the arguments '],
  platform: ['the platform property ', 'the platform properties '],
} as const;

interface CauseFacts {
  readonly kind: MissCauseKind;
  readonly name: string;
  readonly note?: string;
  readonly differences: readonly ActionDifference[];
}

const MAX_NAMES_IN_SUMMARY = 3;
const MAX_NAME_LENGTH = 80;

interface RootCauseFacts extends ActionRef {
  readonly reason: RootCauseReason;
  /** The number of downstream actions. */
  readonly downstream: number;
  readonly note: string | undefined;
  /** The differences that explain the reason, which the summary names. */
  readonly blamed: readonly ActionDifference[];
}

/**
 * Formats a summary such as "//lib:parser ran because lib/parser.h changed; 212 actions followed from it". `verb` is
 * what happened to the action, or "differs" when two builds are compared.
 */
export function formatRootCauseSummary(cause: RootCauseFacts, verb: string): string {
  const { target, output, action, downstream } = cause;
  const noun = downstream === 1 ? 'action' : 'actions';
  const followed = downstream === 0 ? '' : `; ${downstream} ${noun} followed from it`;
  const isUnknown = cause.reason === 'first-seen' && cause.note !== undefined && cause.note !== MISS_NOTES.notInOther;
  const why = isUnknown ? 'and what changed cannot be known' : `because ${formatReason(cause)}`;
  // `output` is the path of one of the action's outputs, and `action` is its digest.
  return `${target || output || action.slice(0, 12)} ${verb} ${why}${followed}`;
}

/** Formats the summary of a cause, such as "lib/parser.h changed". */
export function formatCauseSummary({ kind, name, note, differences }: CauseFacts): string {
  switch (kind) {
    case 'input':
    case 'env':
    case 'platform':
      return formatNamed(kind, differences);
    case 'argument':
      return differences.length > 0 ? formatNamed(kind, differences) : 'the arguments in a parameter file changed';
    case 'setting':
      return name === 'configuration'
        ? `the configuration ${differences[0]?.after} is new, where ${differences[0]?.before} was built before`
        : `the ${formatDifferences(differences)}`;
    case 'stamp':
      return `the stamp in ${formatDifferences(differences)}`;
    case 'nondeterministic':
      return `${name} gave different outputs from the same inputs`;
    case 'new':
      return note ? 'the other build did not request these actions' : 'these actions are new to this cache';
    case 'evicted':
      return 'cached results were evicted';
    case 'purged':
      return 'cached results were purged';
    case 'not-cached':
      return NOT_CACHED_SUMMARIES.get(note) ?? 'the results are not cached';
    case 'unknown':
      return note === MISS_NOTES.noTree
        ? 'an input changed, and which one cannot be known'
        : 'what changed cannot be known';
  }
}

function formatNamed(kind: keyof typeof NOUNS, differences: readonly ActionDifference[]): string {
  return NOUNS[kind][differences.length === 1 ? 0 : 1] + formatDifferences(differences);
}

function formatReason({ reason, blamed, note }: RootCauseFacts): string {
  switch (reason) {
    case 'input-changed':
      return blamed.length === 0 ? 'one of its inputs changed' : formatNamed('input', blamed);
    case 'env-changed':
      return formatNamed('env', blamed);
    case 'platform-changed':
      return formatNamed('platform', blamed);
    case 'arguments-changed':
      if (blamed.length === 0) return 'its command changed';
      return blamed.every(({ kind }) => kind === 'argument')
        ? formatNamed('argument', blamed)
        : `its ${formatDifferences(blamed)}`;
    case 'evicted':
      return 'its result was evicted';
    case 'outputs-evicted':
      return 'an output of its cached result was evicted';
    case 'purged':
      return 'its result was purged';
    case 'not-cached':
      return note === MISS_NOTES.otherScope
        ? 'its result was stored only in another cache scope'
        : 'its result is not cached';
    case 'first-seen':
      if (note === MISS_NOTES.notInOther) return 'the other build did not request it';
      // The only difference that this reason can have is Bazel's configuration, such as `k8-opt`.
      return blamed[0]
        ? `it was built in ${blamed[0].before} before, and is new in ${blamed[0].after}`
        : 'it is new to this cache';
  }
}

/** Names the first few differences, and says whether they were added, removed or changed. */
export function formatDifferences(blamed: readonly ActionDifference[]): string {
  const names = blamed
    .slice(0, MAX_NAMES_IN_SUMMARY)
    .map(({ name }) => (name.length > MAX_NAME_LENGTH ? `…${name.slice(-MAX_NAME_LENGTH)}` : name));
  const list = new Intl.ListFormat('en-GB').format(
    blamed.length > MAX_NAMES_IN_SUMMARY ? [...names, `${blamed.length - MAX_NAMES_IN_SUMMARY} more`] : names,
  );
  const was = blamed.length === 1 ? 'was' : 'were';
  if (blamed.every(({ before }) => before === undefined)) return `${list} ${was} added`;
  return blamed.every(({ after }) => after === undefined) ? `${list} ${was} removed` : `${list} changed`;
}
