/* The JSON of an explanation. It is also stored, so field names must not change. The web UI imports these types. */

import type { BuildFacts } from '../views.ts';

/**
 * Why an action missed the cache.
 *
 * - `...-changed`: that part differs from an earlier version of the action. The arguments include its settings.
 * - `evicted`: an earlier build had the result, and the action cache has lost it.
 * - `outputs-evicted`: the action cache has the result, but the CAS has lost one of its outputs.
 * - `purged`: a `Purge` hid the result.
 * - `not-cached`: the action was not looked up, may not be cached, or ran before without storing a result in time, or
 *   stored it only in another cache scope.
 * - `first-seen`: no comparable earlier action was found.
 */
export type RootCauseReason =
  | 'input-changed'
  | 'env-changed'
  | 'arguments-changed'
  | 'platform-changed'
  | 'evicted'
  | 'outputs-evicted'
  | 'purged'
  | 'not-cached'
  | 'first-seen';

/**
 * One difference between two actions. `before` is absent if the item was added, and `after` if it was removed. For an
 * input file they are digests, and for a symlink or a directory they are descriptions.
 */
export interface ActionDifference {
  /** A `setting` is the action's working directory, timeout, salt or Bazel configuration. */
  readonly kind: 'input' | 'env' | 'argument' | 'platform' | 'setting';
  /** The file's path, or the name of the variable, property or setting. For an argument, it is the argument itself. */
  readonly name: string;
  readonly before?: string;
  readonly after?: string;
}

/** Identifies an action of a build. */
export interface ActionRef {
  readonly target: string;
  readonly mnemonic: string;
  readonly instance: string;
  /** The action digest. It is empty for an action that ran locally and that Bazel computed no digest for. */
  readonly action: string;
  /** One of the action's outputs, which tells apart the actions of one target. */
  readonly output: string;
}

/** A cache miss that no other miss of the build caused. */
export interface RootCause extends ActionRef {
  readonly reason: RootCauseReason;
  /** The names of the changed inputs, variables, arguments or properties. */
  readonly changed: string[];
  /** The number of misses that this one caused. */
  readonly downstream: number;
  readonly summary: string;
  /** Caveats for the reader, such as what could not be determined. */
  readonly notes: string[];
  /** False if this miss may itself be downstream of an earlier miss. */
  readonly certain: boolean;
  readonly comparedWith?: { readonly build: string; readonly action: string };
  readonly differences: ActionDifference[];
  /** The first few downstream actions. */
  readonly followers: ActionRef[];
}

/**
 * What a `MissCause` is about.
 *
 * - `input`, `env`, `argument`, `platform`, `setting`: something of that kind changed. See `ActionDifference`.
 * - `stamp`: the workspace status, which a stamped build puts into its outputs, changed.
 * - `nondeterministic`: an action gave other outputs from the same inputs, so the actions that use them missed.
 * - `new`: no earlier build had these actions.
 * - `evicted`, `purged`, `not-cached`: as in `RootCauseReason`.
 * - `unknown`: something changed, and what it was cannot be known.
 */
export type MissCauseKind =
  ActionDifference['kind'] | 'stamp' | 'nondeterministic' | 'new' | 'evicted' | 'purged' | 'not-cached' | 'unknown';

/** An action that missed because of a `MissCause`. */
export interface CausedAction extends ActionRef {
  readonly durationMs: number;
  /** True if the cause reached the action through the outputs of other misses. */
  readonly isDownstream: boolean;
  /** False if the action may have missed for another reason, or for further ones. */
  readonly certain: boolean;
  /** The earlier action that this one was compared with. */
  readonly comparedWith?: { readonly build: string; readonly action: string };
}

/**
 * One reason for a build's misses, with all that it cost. Changes of one kind that cost exactly the same actions are one
 * cause. An action that has several causes counts under each.
 */
export interface MissCause {
  readonly kind: MissCauseKind;
  /** Says what happened, such as "lib/parser.h changed". */
  readonly summary: string;
  /** The names of what changed. A source file has its path in the workspace, and a nondeterministic action its target. */
  readonly changed: string[];
  /** The values before and after, for one of the actions. The digests among them are in `instance`. */
  readonly differences: ActionDifference[];
  readonly instance: string;
  readonly actions: number;
  readonly targets: number;
  /** The sum of the actions' times, without their known waits for a worker or for local resources. */
  readonly durationMs: number;
  /** The number of the actions that have another cause too. */
  readonly shared: number;
  /** False if the cause is certain for none of its actions. */
  readonly certain: boolean;
  readonly notes: string[];
  /** The builds that the actions were compared with, the most used first. `Explanation.builds` describes them. */
  readonly comparedWith: string[];
  /** The actions, or as many as fit. Those that the cause reached directly come first, and then the longest. */
  readonly listed: CausedAction[];
}

/** Describes a build that an explanation refers to. */
export interface BuildRef extends Pick<BuildFacts, 'user' | 'host' | 'branch' | 'commit'> {
  readonly startedAt: number;
  /** The build's cache scope, if it has one. */
  readonly scope?: string;
}

/**
 * Whether an explanation could use Bazel's execution log. It is `needed` if the build gave none, and some of its causes
 * are unknown for that reason. The explanation's notes say why a log is `unreadable`.
 */
export type ExecutionLogState = 'read' | 'needed' | 'absent' | 'unreadable';

/** An action that produced different outputs in two builds, from the same action digest. */
export interface Nondeterminism extends ActionRef {
  readonly otherBuild: string;
  readonly outputs: ActionDifference[];
  /** The number of this build's misses that followed from the differing outputs. */
  readonly downstream: number;
}

/** Explains why a build missed the cache or, with `against`, how it differs from that other build. */
export interface Explanation {
  readonly build: string;
  readonly against?: string;
  readonly actions: number;
  /** With `against`, this counts the actions that the other build did not have. */
  readonly misses: number;
  /** The number of `misses` that were never looked up, as with `--noremote_accept_cached` or a local action. */
  readonly notLookedUp: number;
  /** The causes, with the costliest first. */
  readonly causes: MissCause[];
  /** The builds that are referred to, by id. One that has expired, or that the caller may not see, is left out. */
  readonly builds: Record<string, BuildRef>;
  readonly executionLog: ExecutionLogState;
  readonly rootCauses: RootCause[];
  /** The number of root causes for each reason, including those that did not fit in `rootCauses`. */
  readonly reasons: Partial<Record<RootCauseReason, number>>;
  readonly nondeterministic: Nondeterminism[];
  readonly notes: string[];
}
