import { type ActionSummary, toActionRef } from '../requests/action-summaries.ts';
import { parseSizedFileLines, removeSize } from '../requests/journal-chunks.ts';
import type { ActionDifference, Nondeterminism } from './views.ts';

const MAX_DIFFERING_OUTPUTS = 20;

/**
 * Reports the outputs that differ from those of another run of the same action. Tests are skipped, because their
 * outputs are logs that contain timestamps. A side is a digest, or only a hash if its size was not recorded.
 */
export function findNondeterminism(
  summary: ActionSummary,
  otherRuns: readonly ActionSummary[],
): Omit<Nondeterminism, 'downstream'> | undefined {
  if (otherRuns.length === 0 || summary.outcome === 'failed' || summary.mnemonic === 'TestRunner') return undefined;
  const files = parseSizedFileLines(summary.outputs);
  // An output's digest has the same function as its action's, which names it only if it cannot be inferred.
  const prefix = /^[^/]+\/(?=[^/]+\/)/.exec(summary.action)?.[0] ?? '';
  const toSide = (contents: string): string => (removeSize(contents) === contents ? contents : prefix + contents);
  for (const other of otherRuns.filter(({ outcome }) => outcome !== 'failed')) {
    const outputs: ActionDifference[] = [];
    for (const [name, before] of parseSizedFileLines(other.outputs)) {
      const after = files.get(name);
      // An execution log and a result list a directory differently, so only the names that both have are compared.
      if (after === undefined || removeSize(before) === removeSize(after)) continue;
      // The kind `input` stands for any file, although these files are outputs.
      outputs.push({ kind: 'input', name, before: toSide(before), after: toSide(after) });
    }
    if (outputs.length > 0) {
      return { ...toActionRef(summary), otherBuild: other.build, outputs: outputs.slice(0, MAX_DIFFERING_OUTPUTS) };
    }
  }
  return undefined;
}
