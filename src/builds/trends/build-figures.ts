import { toBuildView } from '../build-queries.ts';
import type { BuildRow } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import type { KeyField, SumField } from './cells.ts';

/** What one build adds to the trends. */
export interface BuildFigures {
  readonly names: Record<KeyField, string>;
  readonly sums: Record<SumField, number>;
  /**
   * Only a build that succeeded or failed has a duration. Any other was cut short, or did not report its end. A CI
   * run's wait for a runner is left out.
   */
  readonly durationMs?: number;
}

/** Returns the names that a build is counted under. Each is what the list's term of that name compares with. */
export function getTrendNames(build: BuildRow): Record<KeyField, string> {
  const { run }: BuildFacts = JSON.parse(build.facts);
  return {
    instances: JSON.stringify((JSON.parse(build.instances) as string[]).sort()),
    kind: run ? 'run' : 'build',
    repo: build.source_repo,
    branch: build.branch,
    user: build.author,
    role: build.is_ci ? (build.cache_scope ? 'scoped-ci' : 'ci') : 'developer',
    command: build.command_name,
  };
}

export function computeBuildFigures(
  build: BuildRow,
  { hasTimes, isExpired }: { hasTimes: boolean; isExpired: boolean },
): BuildFigures {
  const { outcome } = build;
  const isComplete = outcome === 'succeeded' || outcome === 'failed';
  const { durationMs, queuedMs = 0 } = toBuildView(build, build.active_at);
  return {
    names: getTrendNames(build),
    sums: {
      builds: 1,
      succeeded: Number(outcome === 'succeeded'),
      failed: Number(outcome === 'failed'),
      cancelled: Number(outcome === 'cancelled'),
      expired: Number(isExpired),
      hits: build.hits,
      misses: build.misses,
      timedBuilds: Number(hasTimes),
      executions: hasTimes ? build.queue_waits : 0,
      queuedMs: hasTimes ? build.queued_ms : 0,
      savedMs: hasTimes ? build.saved_ms : 0,
    },
    durationMs: isComplete ? durationMs - queuedMs : undefined,
  };
}
