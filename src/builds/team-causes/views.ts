/* The JSON of `GET /api/causes` and `kiln causes`. The web UI imports these types, so this file imports only types. */

import type { MissCauseKind } from '../explain/views.ts';

/** Selects builds and causes. An empty string turns a filter off. */
export interface TeamCausesQuery {
  /** The length of the period, such as `1d`. It ends now, and a build belongs to it if it started in it. */
  readonly since: string;
  /** A `MissCauseKind`, or `avoidable`. */
  readonly kind: string;
  /** A part of the repository's URL, in any case. */
  readonly repo: string;
  readonly branch: string;
  readonly user: string;
  /** The most causes to list, or 0 for the default. */
  readonly limit: number;
}

/** What a cause cost one user. A build that names no user counts under its caller. */
export interface AffectedUser {
  readonly user: string;
  readonly durationMs: number;
  readonly builds: number;
}

/** What a cause cost one build. */
export interface AffectedBuild {
  readonly id: string;
  readonly user: string;
  readonly branch: string;
  readonly startedAt: number;
  readonly durationMs: number;
  readonly actions: number;
  /** The target of the costliest action that the cause reached directly. */
  readonly target: string;
}

/** One cause of misses, summed over builds. An action with several causes counts under each, so causes do not add up. */
export interface TeamCause {
  readonly kind: MissCauseKind;
  /** What changed. An argument is named by its part before `=`. For a kind that has no names, this says what happened. */
  readonly name: string;
  /** False for people's edits, for first builds, and for what is unknown. */
  readonly isAvoidable: boolean;
  /** Says how such misses can be avoided, or why they are expected. */
  readonly hint: string;
  /** The sum of the actions' times. Changes that are one `MissCause` share its time evenly. */
  readonly durationMs: number;
  /** The part of `durationMs` that is from builds in which the cause was not certain. */
  readonly uncertainMs: number;
  readonly actions: number;
  /** The number of the actions that had another cause too. */
  readonly shared: number;
  readonly builds: number;
  /** The number of the builds in which the cause was not certain. */
  readonly uncertainBuilds: number;
  readonly firstSeenAt: number;
  readonly lastSeenAt: number;
  readonly userCount: number;
  /** The few users who lost the most time. */
  readonly users: AffectedUser[];
  /** The few builds that lost the most time. */
  readonly costliestBuilds: AffectedBuild[];
}

/** The costliest causes of misses in a period, among the builds that the caller may see. */
export interface TeamCauses {
  /** When the period starts. It is later than was asked for if the period has more builds than can be summed. */
  readonly from: number;
  readonly to: number;
  /** The number of builds that were summed. */
  readonly builds: number;
  /** The number of those that had no readable execution log, and the number whose causes are unknown for that reason. */
  readonly withoutLog: number;
  readonly neededLog: number;
  /** The number of further builds that are running, or have not been explained yet. */
  readonly unexplained: number;
  /** The number of causes that match the query, including those that are not listed. */
  readonly causeCount: number;
  /** The causes, with the costliest first. */
  readonly causes: TeamCause[];
  /** The commonest values of each filter among the period's builds. */
  readonly choices: Record<'repo' | 'branch' | 'user', string[]>;
  /** Says what the sums leave out. */
  readonly notes: string[];
}
