import type { ActionDifference, ActionRef, RootCauseReason } from '../views.ts';

export const MISS_NOTES = {
  doNotCache: 'The action is marked do_not_cache, as by the tag no-cache.',
  didNotLook: 'The client did not look in the cache, as with --noremote_accept_cached or --nocache_test_results.',
  testRunAgain: 'Bazel did not take this test from the cache: it failed the last time, or test caching is off.',
  failedBefore: 'It failed the last time, and failures are not cached.',
  neverStored:
    'An earlier build missed it too and stored no result: it failed, was stopped, or may not write the cache.',
  stillRunning: 'Another build was running it at the same time.',
  notUploaded:
    'The action is not in the CAS, so it cannot be compared. A client uploads one only to run it remotely or to store its result.',
  baselineEvicted: 'An earlier version of it has left the CAS, so what changed cannot be known.',
  noTree:
    'Its command, variables and platform are the same. Which input changed cannot be known: the input tree of an action that runs locally is never uploaded, and an old one may be evicted.',
  partOfTree: 'More inputs may have changed: part of a tree has left the CAS, or there are too many to list.',
  inputsToo: 'Its inputs changed too, and not all of the changes can be known.',
  onlyEncoding: 'Its command and files are the same, and only their encoding, their properties or do_not_cache differ.',
  mayFollow: 'It began after another miss had ended, so it may only follow from that one.',
  inferred:
    'With no input trees, an action counts as downstream if its command line names an output of this one. Its own sources may have changed as well.',
  generated: 'What changed was made by an action that was a hit or that this server did not see, or by Bazel itself.',
  nondeterministic: 'It gave other outputs than the last time, for the same inputs.',
};

const MAX_NAMES_IN_SUMMARY = 3;
const MAX_NAME_LENGTH = 80;

interface Cause extends ActionRef {
  readonly reason: RootCauseReason;
  readonly downstream: number;
  readonly note: string | undefined;
  readonly blamed: readonly ActionDifference[];
}

/** Such as "//lib:parser ran because lib/parser.h changed; 212 actions followed from it". */
export function formatCauseSummary(cause: Cause, verb: string): string {
  const { target, output, action, downstream } = cause;
  const followed =
    downstream === 0 ? '' : `; ${downstream} ${downstream === 1 ? 'action' : 'actions'} followed from it`;
  const why =
    cause.reason === 'first-seen' && cause.note ? 'and what changed cannot be known' : `because ${formatReason(cause)}`;
  return `${target || output || action.slice(0, 12)} ${verb} ${why}${followed}`;
}

function formatReason({ reason, blamed }: Cause): string {
  const noun = (one: string, many: string): string => (blamed.length === 1 ? one : many);
  switch (reason) {
    case 'input-changed':
      return blamed.length === 0 ? 'one of its inputs changed' : formatChanges(blamed);
    case 'env-changed':
      return `the ${noun('variable', 'variables')} ${formatChanges(blamed)}`;
    case 'platform-changed':
      return `the platform ${noun('property', 'properties')} ${formatChanges(blamed)}`;
    case 'arguments-changed':
      if (blamed.length === 0) return 'its command changed';
      return blamed.every(({ kind }) => kind === 'argument')
        ? `the ${noun('argument', 'arguments')} ${formatChanges(blamed)}`
        : `its ${formatChanges(blamed)}`;
    case 'evicted':
      return 'its result was evicted';
    case 'outputs-evicted':
      return 'an output of its cached result was evicted';
    case 'purged':
      return 'its result was purged';
    case 'not-cached':
      return 'its result is not cached';
    case 'first-seen':
      return blamed[0]
        ? `it was built in ${blamed[0].before} before, and is new in ${blamed[0].after}`
        : 'it is new to this cache';
  }
}

function formatChanges(blamed: readonly ActionDifference[]): string {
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
