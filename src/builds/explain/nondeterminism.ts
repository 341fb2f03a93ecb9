import { type ActionSummary, toActionRef } from '../requests/action-summaries.ts';
import { parseFileLines } from '../requests/journal-chunks.ts';
import type { ActionDifference, Nondeterminism } from '../views.ts';

const MAX_DIFFERING_OUTPUTS = 20;

/**
 * Reports the outputs that differ from those of another run of the same action. Tests are skipped, because their
 * outputs are logs that contain timestamps. The two sides of each output are bare hashes.
 */
export function findNondeterminism(
  summary: ActionSummary,
  otherRuns: readonly ActionSummary[],
): Omit<Nondeterminism, 'downstream'> | undefined {
  if (otherRuns.length === 0 || summary.outcome === 'failed' || summary.mnemonic === 'TestRunner') return undefined;
  const hashes = parseFileLines(summary.outputs);
  for (const other of otherRuns.filter(({ outcome }) => outcome !== 'failed')) {
    const outputs = [...parseFileLines(other.outputs)]
      // The kind `input` stands for any file, although these files are outputs.
      .map(([name, before]): ActionDifference => ({ kind: 'input', name, before, after: hashes.get(name) }))
      // An execution log and a result list a directory differently, so only the names that both have are compared.
      .filter(({ before, after }) => after !== undefined && before !== after);
    if (outputs.length > 0) {
      return { ...toActionRef(summary), otherBuild: other.build, outputs: outputs.slice(0, MAX_DIFFERING_OUTPUTS) };
    }
  }
  return undefined;
}
