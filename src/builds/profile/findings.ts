import { SECOND } from '../../lib/units.ts';
import { findActionFindings } from './action-findings.ts';
import type { FindingInput } from './finding-input.ts';
import { findPhaseFindings } from './phase-findings.ts';
import type { TimingFinding } from './views.ts';
import { findWaitFindings } from './wait-findings.ts';

const MAX_FINDINGS = 5;
/** A finding must cost at least this much time, and this share of the build's. */
const MIN_COST = SECOND;
const MIN_SHARE = 0.1;

/**
 * Returns the few things that may have cost a build the most wall time. Findings are made from the stored summary each
 * time that they are asked for, so old builds get the current rules.
 */
export function listTimingFindings(input: FindingInput): TimingFinding[] {
  const { elapsedMs } = input;
  return [...findWaitFindings(input), ...findActionFindings(input), ...findPhaseFindings(input)]
    .map((finding) => ({ ...finding, costMs: Math.round(Math.min(finding.costMs, elapsedMs || finding.costMs)) }))
    .filter(({ costMs }) => costMs >= Math.max(MIN_COST, MIN_SHARE * elapsedMs))
    .sort((a, b) => b.costMs - a.costMs)
    .slice(0, MAX_FINDINGS);
}
