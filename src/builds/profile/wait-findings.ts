import { formatElapsed, formatPercent, pluralize } from '../explanation-text.ts';
import { citeActions, describePathShare, type FindingInput, findOptionValue } from './finding-input.ts';
import type { TimingFinding } from './views.ts';

/* Findings about actions that could not start: for lack of a remote worker, of local resources, or of one of Bazel's jobs. */

/** If this share of all actions' time is one kind of wait, more jobs would only have waited too. */
const SATURATED_SHARE = 0.3;

const WAITS = [
  {
    kind: 'worker-queue',
    part: 'workerQueue',
    object: 'a worker',
    advice:
      'Add workers or slots for the platform that these actions need. A higher --jobs only makes the queue longer.',
  },
  {
    kind: 'local-resources',
    part: 'localQueue',
    object: 'local CPU, memory or a persistent worker',
    advice:
      'Use remote execution or a larger machine. If the machine was not busy, let Bazel use more of it with --local_resources or --worker_max_instances.',
  },
] as const;

type Wait = (typeof WAITS)[number];

export function findWaitFindings(input: FindingInput): TimingFinding[] {
  const { total } = input;
  const backlogMs = measureBacklog(input);
  const [bottleneck] = WAITS.filter(({ part }) => total.parts[part] > SATURATED_SHARE * total.durationMs).sort(
    (a, b) => total.parts[b.part] - total.parts[a.part],
  );
  const findings = WAITS.flatMap((wait) => describeWait(input, wait, wait === bottleneck ? backlogMs : 0) ?? []);
  return bottleneck || backlogMs === 0 ? findings : [...findings, describeParallelism(input, backlogMs)];
}

/** Returns how much longer execution took than its critical path, as far as Bazel was then running all that it could. */
function measureBacklog(input: FindingInput): number {
  const { profile, criticalPath, facts } = input;
  if (!criticalPath) return 0;
  const excessMs = getExecutionMs(input) - criticalPath.durationMs;
  // Without a profile, the time in which execution may have waited for analysis is left out instead.
  const backlogMs = profile
    ? Math.min(profile.concurrency?.atPeakMs ?? 0, excessMs)
    : excessMs - (facts.timings?.analysisMs ?? 0);
  return Math.max(0, backlogMs);
}

function getExecutionMs({ profile, facts }: FindingInput): number {
  return profile?.executionMs ?? facts.timings?.executionMs ?? 0;
}

function describeWait(input: FindingInput, wait: Wait, backlogMs: number): TimingFinding | undefined {
  const { criticalPath: path, total, longestWait, profile } = input;
  const { kind, part, object, advice } = wait;
  const totalShare = formatPercent(total.parts[part], total.durationMs);
  const overall = `Across the build, actions waited ${formatElapsed(total.parts[part])} in all, ${totalShare} of their time.`;
  if (!path) {
    if (part !== 'workerQueue' || !longestWait) return undefined;
    const costMs = longestWait.parts.workerQueue;
    const title = `Actions waited up to ${formatElapsed(costMs)} for ${object}`;
    return { kind, title, costMs, evidence: [overall], advice, actions: [{ ...longestWait, costMs }] };
  }
  const onPathMs = path.parts[part];
  const isOnPath = onPathMs >= backlogMs;
  const load = part === 'localQueue' && profile?.peakLoad;
  const evidence = [
    isOnPath && describePathShare(onPathMs, path.durationMs),
    total.parts[part] > 0 && overall,
    backlogMs >= onPathMs / 10 && backlogMs > 0 && describeExecutionTime(input),
    load && `The machine's load average reached ${load.toFixed(1)}.`,
  ];
  return {
    kind,
    title: isOnPath
      ? `${formatPercent(onPathMs, path.durationMs)} of the critical path waited for ${object}`
      : `Actions spent ${totalShare} of their time waiting for ${object}`,
    costMs: onPathMs + backlogMs,
    evidence: evidence.filter((line) => typeof line === 'string'),
    advice,
    actions: citeActions(path.steps, ({ parts }) => parts[part]),
  };
}

function describeParallelism(input: FindingInput, costMs: number): TimingFinding {
  const { total, profile } = input;
  if (!profile?.concurrency) {
    return {
      kind: 'parallelism',
      title: 'Execution took longer than its critical path',
      costMs,
      evidence: [describeExecutionTime(input), 'Only the profile can tell what the other actions waited for.'],
      advice: 'If actions are mostly remote or cache hits, raise --jobs. If they are local, use more cores.',
      actions: [],
    };
  }
  const { peak, atPeakMs } = profile.concurrency;
  const isAtJobs = findOptionValue(input, 'jobs') === String(peak);
  const isLocal = total.parts.localRun > total.durationMs / 2;
  const queued = total.parts.workerQueue > total.durationMs / 10;
  let advice = 'Raise --jobs. Remote actions and cache hits need little of this machine, so many can run at once.';
  if (queued) advice = 'Raise --jobs, and add workers with it, since actions also waited for those.';
  if (isLocal)
    advice = 'Most of the time was local work, so use remote execution or more cores, and then raise --jobs.';
  const evidence = [
    `For ${formatElapsed(atPeakMs)}, Bazel had ${peak >= 10 ? 'about ' : ''}${pluralize(peak, 'action')} in progress, and it never had more.`,
    describeExecutionTime(input),
  ];
  return {
    kind: 'parallelism',
    title: isAtJobs
      ? `--jobs=${peak} let only ${pluralize(peak, 'action')} run at a time`
      : `Only ${pluralize(peak, 'action')} ran at a time`,
    costMs,
    evidence,
    advice,
    actions: [],
  };
}

function describeExecutionTime(input: FindingInput): string {
  return `Execution took ${formatElapsed(getExecutionMs(input))}, though its critical path took ${formatElapsed(input.criticalPath?.durationMs ?? 0)}.`;
}
