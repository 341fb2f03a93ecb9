import { redactText } from '../events/redact.ts';
import type { BuildFacts } from '../views.ts';
import { isInternalAction } from './action-identity.ts';
import type { Profile } from './profile-reader.ts';
import { getEndMs, longestFirst, measureUnion, roundMs } from './spans.ts';
import type { NamedSpan, ProfileFigures } from './views.ts';

const MAX_LISTED_FETCHES = 5;

/** Returns what a profile says of the build as a whole. */
export function computeProfileFigures(profile: Profile, { timings }: BuildFacts): ProfileFigures {
  const { phases, fetches, gc, concurrency, peakLoad, mergedSpans, omittedActions } = profile;
  const findPhase = (pattern: RegExp): NamedSpan | undefined => phases.find(({ name }) => pattern.test(name));
  const measureWithoutFetches = (from: number, to: number): number =>
    roundMs(Math.max(0, to - from - measureUnion(fetches, from, to)));
  const analysis = findPhase(/^Load/);
  const loadingStart = (findPhase(/^Evaluate target patterns/) ?? analysis)?.startMs ?? 0;
  const spawns = profile.actions.filter((action) => !isInternalAction(action));
  const executionStart = spawns[0]?.startMs;
  const executionEnd = spawns.reduce((end, action) => Math.max(end, getEndMs(action)), 0);
  const analysisEnd = analysis ? findAnalysisEnd(profile, analysis, executionStart, timings?.analysisMs) : 0;
  return {
    phases: phases.map(({ name, startMs, durationMs }) => ({
      name: redactText(name.replace('Blaze', 'Bazel')),
      startMs: roundMs(startMs),
      durationMs: roundMs(durationMs),
    })),
    startupMs: measureWithoutFetches(0, loadingStart),
    analysisMs: measureWithoutFetches(loadingStart, analysisEnd),
    finishMs: roundMs(findPhase(/^Complete build/)?.durationMs ?? 0),
    executionMs: roundMs(executionEnd - (executionStart ?? 0)),
    fetches: { wallMs: roundMs(measureUnion(fetches)), slowest: listSlowestFetches(fetches) },
    gc: { ...gc, totalMs: roundMs(gc.totalMs) },
    concurrency,
    peakLoad,
    mergedSpans,
    omittedActions,
  };
}

/** Returns when analysis stopped holding up the build. From Bazel 7 on, one phase has both it and the execution. */
function findAnalysisEnd({ steps }: Profile, phase: NamedSpan, executionStart?: number, reportedMs = 0): number {
  if (!/build artifacts/i.test(phase.name)) return getEndMs(phase);
  const latest = executionStart === undefined && reportedMs === 0 ? getEndMs(phase) : (executionStart ?? 0);
  const end = Math.min(getEndMs(phase), Math.max(phase.startMs + reportedMs, latest));
  const first = steps[0];
  const last = steps.at(-1);
  // Once the critical path has started, the build waits for that, unless the path ends before the analysis does.
  return first && last && getEndMs(last) > end ? Math.min(end, first.startMs) : end;
}

/** Bazel has several spans for one repository, which overlap and spell its name differently. */
function listSlowestFetches(fetches: readonly NamedSpan[]): ProfileFigures['fetches']['slowest'] {
  const spansByName = new Map<string, NamedSpan[]>();
  for (const span of fetches) {
    const name = `@${span.name.replace(/^(?:@+|\/\/(?:external)?:)/, '')}`;
    const spans = spansByName.get(name) ?? [];
    spans.push(span);
    spansByName.set(name, spans);
  }
  return [...spansByName]
    .map(([name, spans]) => ({ name, durationMs: roundMs(measureUnion(spans)) }))
    .sort(longestFirst)
    .slice(0, MAX_LISTED_FETCHES)
    .map(({ name, durationMs }) => ({ name: redactText(name), durationMs }));
}
