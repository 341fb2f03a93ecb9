import { formatElapsed, pluralize } from '../explanation-text.ts';
import { describeBuildShare, type FindingInput } from './finding-input.ts';
import type { ProfileFigures, TimingFinding } from './views.ts';

/* Findings about Bazel's own work, outside of actions. */

const STARTUP_ADVICE =
  "Keep Bazel's server running between builds. It starts again when its startup options change, and waits while another command uses the same output base.";
const ANALYSIS_ADVICE =
  "Keep Bazel's server running between builds, and keep their options the same, since a change discards the analysis cache. Name fewer targets if you can.";
/** A repository is named only if it took this share of the time of all fetches. */
const MIN_NAMED_FETCH_SHARE = 0.05;

export function findPhaseFindings(input: FindingInput): TimingFinding[] {
  const { profile, elapsedMs, criticalPath } = input;
  const findings = profile ? describeProfile(input, profile) : describeMetrics(input);
  // Work beside the critical path cannot have cost more than the time that the path leaves. A pause stops the path too.
  const spareMs = elapsedMs > 0 ? Math.max(0, elapsedMs - (criticalPath?.durationMs ?? 0)) : Infinity;
  return findings.map((finding) => ({
    ...finding,
    costMs: finding.kind === 'gc' ? finding.costMs : Math.min(finding.costMs, spareMs),
    evidence: [describeBuildShare(finding.costMs, input), ...finding.evidence],
    actions: [],
  }));
}

type PhaseFinding = Omit<TimingFinding, 'actions'>;

function describeProfile({ facts }: FindingInput, profile: ProfileFigures): PhaseFinding[] {
  const { startupMs, analysisMs, finishMs, fetches, gc, phases } = profile;
  const launchMs = phases.find(({ name }) => name.startsWith('Launch'))?.durationMs ?? 0;
  const reportedMs = facts.timings?.analysisMs;
  return [
    {
      kind: 'startup',
      title: `Bazel took ${formatElapsed(startupMs)} to start`,
      costMs: startupMs,
      evidence: [`Launching took ${formatElapsed(launchMs)}, and the rest went to setting up the command.`],
      advice: STARTUP_ADVICE,
    },
    {
      kind: 'fetching',
      title: `Fetching external repositories took ${formatElapsed(fetches.wallMs)}`,
      costMs: fetches.wallMs,
      evidence: fetches.slowest
        .filter(({ durationMs }) => durationMs >= MIN_NAMED_FETCH_SHARE * fetches.wallMs)
        .map(({ name, durationMs }) => `${name} took ${formatElapsed(durationMs)}.`),
      advice: "Keep Bazel's output base or its --repository_cache between builds, and fetch from a mirror nearby.",
    },
    {
      kind: 'analysis',
      title: `Loading and analysis held up the build for ${formatElapsed(analysisMs)}`,
      costMs: analysisMs,
      evidence: reportedMs
        ? [
            `Bazel's own figure for analysis is ${formatElapsed(reportedMs)}. It leaves out target patterns, and includes fetches and time in which actions ran.`,
          ]
        : [],
      advice: ANALYSIS_ADVICE,
    },
    {
      kind: 'gc',
      title: `Garbage collection paused Bazel for ${formatElapsed(gc.totalMs)}`,
      costMs: gc.totalMs,
      evidence: [`It made ${pluralize(gc.pauses, 'pause')}, the longest of ${formatElapsed(gc.longestMs)}.`],
      advice: "Give Bazel's server more memory, with a line such as: startup --host_jvm_args=-Xmx8g",
    },
    {
      kind: 'finish',
      title: `Bazel took ${formatElapsed(finishMs)} to finish after the build`,
      costMs: finishMs,
      evidence: [],
      advice: "Look at the end of Bazel's main thread in the profile to see what it waited for, such as uploads.",
    },
  ];
}

function describeMetrics({ facts, elapsedMs }: FindingInput): PhaseFinding[] {
  const { analysisMs = 0, executionMs = 0 } = facts.timings ?? {};
  // Older versions of Bazel report no time for execution.
  const outsideMs = executionMs > 0 ? Math.max(0, elapsedMs - analysisMs - executionMs) : 0;
  return [
    {
      kind: 'startup',
      title: `Bazel spent at least ${formatElapsed(outsideMs)} outside analysis and execution`,
      costMs: outsideMs,
      evidence: ['That time goes to starting Bazel, resolving modules and target patterns, and finishing.'],
      advice: STARTUP_ADVICE,
    },
    {
      kind: 'analysis',
      title: `Loading and analysis took ${formatElapsed(analysisMs)}`,
      costMs: analysisMs,
      evidence: ['The figure includes fetching repositories, and actions may have run meanwhile.'],
      advice: ANALYSIS_ADVICE,
    },
  ];
}
