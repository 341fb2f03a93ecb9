/* The JSON of `GET /api/trends`. Times are milliseconds since the Unix epoch. */

/** What builds can be filtered and split by. A role is `ci`, `developer` or, for CI with a cache scope, `scoped-ci`. */
export type TrendDimension = 'repo' | 'branch' | 'user' | 'role' | 'command';

/**
 * The route's parameters, as they were given. An empty one takes its default. A filter of `""`, with the quotes, selects
 * the builds that have no value.
 */
export interface TrendsQuery extends Readonly<Record<TrendDimension, string>> {
  readonly days: string;
  /** The last day, as `YYYY-MM-DD`. */
  readonly until: string;
  /** The IANA time zone in which days start. */
  readonly zone: string;
  readonly split: string;
  /** `build` or `run`. A CI run contains builds, so the two are never added together. */
  readonly kind: string;
}

/** The figures of a set of builds. A figure is absent if none of the builds has it. */
export interface TrendFigures {
  readonly builds: number;
  readonly succeeded: number;
  readonly failed: number;
  readonly cancelled: number;
  /** The builds that have been deleted since, and so are no longer in the list. */
  readonly expired: number;
  /** This and `misses` count lookups in the action cache. */
  readonly hits: number;
  readonly misses: number;
  /** This and `p95Ms` are durations of the builds that succeeded or failed, to within `Trends.durationError`. */
  readonly medianMs?: number;
  readonly p95Ms?: number;
  /** The builds that the next three figures cover. Older versions of Kiln did not record them. */
  readonly timedBuilds: number;
  /** The remote executions that were queued, including those that were then cancelled or failed. */
  readonly executions?: number;
  /** The sum of those executions' waits for a worker. */
  readonly queuedMs?: number;
  /** The sum of the execution times of the results that were cache hits. */
  readonly savedMs?: number;
}

export interface TrendDay {
  /** The date in the query's time zone, as `YYYY-MM-DD`. */
  readonly date: string;
  /** The day's builds started at `from` or later, and before `to`. */
  readonly from: number;
  readonly to: number;
}

/** The builds that have one value of the split's dimension. */
export interface TrendGroup {
  /** This is empty for the builds that have no value. */
  readonly name: string;
  readonly total: TrendFigures;
  /** The figures for each of `Trends.days`. Only the largest groups have them. */
  readonly points?: TrendFigures[];
}

export interface Trends {
  readonly zone: string;
  readonly kind: 'build' | 'run';
  readonly split?: TrendDimension;
  /** The name that each filter selects. It is empty for the builds that have no value. */
  readonly filters: Partial<Record<TrendDimension, string>>;
  readonly days: TrendDay[];
  /** The figures of all builds that match the filters, for the period and for each of its days. */
  readonly total: TrendFigures;
  readonly points: TrendFigures[];
  /** The largest groups of the split, by their number of builds, and how many groups there are. */
  readonly groups: TrendGroup[];
  readonly groupCount: number;
  /** The builds whose value of the split's dimension was not kept, because their day had too many values. */
  readonly other?: TrendFigures;
  /** The builds that are left out because a filter asks for a value that was not kept for them. Some may match. */
  readonly undecided: number;
  /** The matching builds that are not counted yet, because they are running or wait for background work. */
  readonly pending: { readonly builds: number; readonly isLowerBound: boolean };
  /** True if some builds are left out because their day had too many combinations of instances. */
  readonly hasUncounted: boolean;
  /** The commonest values of each dimension among the builds that match the other filters. */
  readonly choices: Record<TrendDimension, string[]>;
  /** The largest relative error of a median or a percentile. */
  readonly durationError: number;
  /** The figures of builds that started before this time are no longer kept. */
  readonly keptSince: number;
}
