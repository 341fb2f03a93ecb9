/*
 * The JSON of a build's timeline. The web UI imports these types, so this file must import nothing. Times are
 * milliseconds from the start of the build.
 */

/**
 * What became of one attempt at an action or a test.
 *
 * - `waited-and-ran` has a result, but only the times of its first and last requests are known.
 * - `uploaded` ran on the client without a lookup, so only the upload of its result is known.
 * - `interrupted` was cancelled while a worker had it, and `cancelled` before any did.
 * - `missed` was not in the cache and left no result. It is `pending` while its build runs, and `stopped` if that build
 *   was cancelled or failed. It may have been waiting or running on the client, which the server cannot see.
 */
export type SpanState =
  | 'hit'
  | 'ran-remotely'
  | 'ran-locally'
  | 'waited-and-ran'
  | 'uploaded'
  | 'failed'
  | 'queued'
  | 'running'
  | 'interrupted'
  | 'cancelled'
  | 'pending'
  | 'stopped'
  | 'missed'
  | 'test-passed'
  | 'test-failed'
  | 'test-unfinished';

/**
 * `prepare` lasts from the look-up in the cache to the Execute call, while the client uploads inputs. `queue` is a wait
 * for a worker, and `local-queue` a wait for the client's own resources. In `unknown`, the action had no result.
 */
export type SpanPhase = 'prepare' | 'queue' | 'local-queue' | 'fetch' | 'run' | 'upload' | 'unknown';

export interface TimelineSegment {
  readonly phase: SpanPhase;
  readonly startMs: number;
  readonly durationMs: number;
}

export interface TimelineSpan {
  readonly label: string;
  /** A coarser form of `state`. `test` is an attempt of a test, and `missed` is any action that has no result. */
  readonly kind: 'hit' | 'missed' | 'ran' | 'failed' | 'test';
  readonly state: SpanState;
  readonly startMs: number;
  /** The whole extent, including any wait. */
  readonly durationMs: number;
  /** The parts whose times are known, in order. */
  readonly segments: TimelineSegment[];
  readonly action?: { readonly instance: string; readonly digest: string };
}

interface TimelineSummary {
  /** When the build ended or, while it runs, the present. */
  readonly endMs: number;
  /** The number of short spans that were left out, of actions and of tests. */
  readonly omitted: number;
  readonly omittedTests: number;
  /** Sentences that say what else is missing. */
  readonly notes: string[];
}

/** The longest spans of a build, each list in order of start. */
export interface BuildTimeline extends TimelineSummary {
  readonly actions: TimelineSpan[];
  readonly tests: TimelineSpan[];
}

/** All of a build's spans by column, in order of start. */
export interface TimelineColumns extends TimelineSummary {
  /** The columns `target`, `detail` and `instance` hold indexes into this list. */
  readonly texts: string[];
  /** The columns `state` and `phase` hold indexes into these lists. */
  readonly states: readonly SpanState[];
  readonly phases: readonly SpanPhase[];
  readonly spans: {
    readonly startMs: number[];
    readonly durationMs: number[];
    readonly state: number[];
    readonly target: number[];
    /** An action's mnemonic, or which shard, run and attempt of a test this is. */
    readonly detail: number[];
    readonly instance: number[];
    /** The action's digest, or empty. Digests do not compress, so most of a large build's are only the start of a hash. */
    readonly digest: string[];
    /** How many of the rows of `segments` are this span's. */
    readonly segmentCount: number[];
  };
  /** The segments of all spans, in their order. An offset is from the start of the span. */
  readonly segments: { readonly phase: number[]; readonly offsetMs: number[]; readonly durationMs: number[] };
}
