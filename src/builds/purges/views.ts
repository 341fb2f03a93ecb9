/** A purge covers one action's entry, the results that one invocation or one caller wrote, one cache scope's, or all. */
export type PurgeKind = 'entry' | 'invocation' | 'caller' | 'scope' | 'all';

/** A purge has `ended` once no cache holds a result that it covers. It is `undone` if an admin took it back. */
export type PurgeState = 'active' | 'ended' | 'undone';

/** A rule that hides cached results. `by` is the caller who made it. */
export interface Purge {
  readonly id: number;
  readonly kind: PurgeKind;
  /** The entry, invocation, caller or scope, or `*` for all. `DIGEST@SCOPE` is an entry of one scope only. */
  readonly value: string;
  readonly at: number;
  readonly by: string;
  /** The instance in which the admin named the entry. It is only for links: a purge covers every instance. */
  readonly instance: string;
  readonly state: PurgeState;
  /** When the purge ended or was undone. */
  readonly closedAt?: number;
  readonly undoneBy?: string;
}

export interface CoveringPurge extends Purge {
  /** The number of other purges of the same thing that have not been undone. */
  readonly repeats: number;
}

/** A purge, with what is known of its end. It names servers and their errors, so it is only for admins. */
export interface PurgeDetail extends CoveringPurge {
  /** A sentence that says why the purge has ended, or what its end is waiting for. */
  readonly status: string;
  /** When a result that the purge covers was last found in a cache. */
  readonly seenAt?: number;
}

export interface UndoOutcome {
  readonly undone: Purge[];
  /** The purges of the same thing that still hide results. */
  readonly remaining: Purge[];
}
