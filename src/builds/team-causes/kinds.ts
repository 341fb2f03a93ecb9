import type { MissCauseKind } from '../explain/views.ts';

/** For each kind of cause, whether a team can get rid of it, and a sentence of advice. */
export const CAUSE_KINDS: Record<MissCauseKind, { readonly isAvoidable: boolean; readonly hint: string }> = {
  input: {
    isAvoidable: false,
    hint: 'Edits are expected. A file costs less if fewer targets depend on it, so consider splitting it.',
  },
  new: {
    isAvoidable: false,
    hint: 'First builds are expected. CI can fill the cache by building the targets that people use, with their flags.',
  },
  env: {
    isAvoidable: true,
    hint: 'Give the variable one value in .bazelrc, or stop passing it with --action_env or --test_env.',
  },
  argument: {
    isAvoidable: true,
    hint: "Share flags through the workspace's .bazelrc, and keep times, user names and absolute paths out of them.",
  },
  platform: {
    isAvoidable: true,
    hint: 'Use the same exec_properties and --remote_default_exec_properties in every build.',
  },
  setting: {
    isAvoidable: true,
    hint: 'Each configuration, timeout and salt has its own results. Agree on a few, and have CI build each of them.',
  },
  stamp: {
    isAvoidable: true,
    hint: "Use --stamp only for releases, and keep values that often change out of the workspace status's STABLE_ keys.",
  },
  nondeterministic: {
    isAvoidable: true,
    hint: "Remove times, random values and absolute paths from the action's outputs. A build's page compares them.",
  },
  evicted: {
    isAvoidable: true,
    hint: 'The cache dropped results that were still needed. Give it more space.',
  },
  purged: {
    isAvoidable: false,
    hint: 'An admin purged these results. The cost ends once they have been built again.',
  },
  'not-cached': {
    isAvoidable: true,
    hint: 'Look for the tags no-cache, local and external, flags that skip the cache, failures, and clients that may not write.',
  },
  unknown: {
    isAvoidable: false,
    hint: 'What changed could not be determined. The explanation of each build says why.',
  },
};

const INHERITED_VARIABLE_HINT =
  "Set --incompatible_strict_action_env, so that actions do not get the client's value, and do not pass it with --action_env.";
/** These causes have better advice than that for their kind. */
const HINTS_BY_CAUSE = new Map([
  [
    'not-cached actions were stored only in another cache scope',
    'Scoped builds do not share what they build. An unscoped CI build of the same targets fills the cache for everyone.',
  ],
  ['env PATH', INHERITED_VARIABLE_HINT],
  ['env LD_LIBRARY_PATH', INHERITED_VARIABLE_HINT],
  [
    'stamp bazel-out/volatile-status.txt',
    "This file holds the build's time, so other builds cannot reuse an action that reads it. Stamp only releases.",
  ],
]);

export function getCauseHint(kind: MissCauseKind, name: string): string {
  return HINTS_BY_CAUSE.get(`${kind} ${name}`) ?? CAUSE_KINDS[kind].hint;
}
