import type { BuildsDeps } from './deps.ts';
import { ActionRequests } from './requests/action-summaries.ts';
import type { RequestTable } from './requests/table.ts';
import type { BuildRow } from './tables.ts';
import type { BuildFacts, BuildTimeline, TimelineSpan } from './views.ts';

const MAX_SPANS = 1500;

/**
 * Returns the longest actions and tests of a build as spans. An action's span runs from its cache lookup to the end of
 * its execution or of the upload of its result.
 */
export async function getBuildTimeline(
  { db }: BuildsDeps,
  build: BuildRow,
  table: RequestTable,
): Promise<BuildTimeline> {
  // The summaries are ordered by start time.
  const summaries = await (await ActionRequests.group(build.id, table)).summarizeAll();
  const durations = Float64Array.from(summaries, ({ start, end }) => end - start).sort();
  const minDuration = durations.at(-MAX_SPANS) ?? 0;
  const longest = summaries.filter(({ start, end }) => end - start >= minDuration).slice(0, MAX_SPANS);
  // Tests are timed by the client's clock, so their offsets are from the start that the client reported. Actions are
  // timed by the server's clock, so theirs are from `created_at`.
  const { startedAt = build.created_at }: BuildFacts = JSON.parse(build.facts);
  const tests = await db.query
    .selectFrom('kiln_build_targets')
    .select(['label', 'started_at', 'duration_ms'])
    .where('build', '=', build.id)
    .where('started_at', '>=', startedAt)
    .where('cached', '=', 0)
    .orderBy('duration_ms', 'desc')
    .limit(MAX_SPANS)
    .execute();
  return {
    actions: longest.map(
      ({ target, mnemonic, instance, action: digest, start, end, outcome }): TimelineSpan => ({
        label: `${target} ${mnemonic}`.trim() || digest,
        kind: outcome,
        startMs: Math.max(0, start - build.created_at),
        durationMs: end - start,
        action: { instance, digest },
      }),
    ),
    tests: tests
      .map(
        ({ label, started_at, duration_ms }): TimelineSpan => ({
          label,
          kind: 'test',
          startMs: started_at - startedAt,
          durationMs: duration_ms,
        }),
      )
      .sort((a, b) => a.startMs - b.startMs),
    // Only actions are counted here, and not tests.
    omitted: summaries.length - longest.length,
  };
}
