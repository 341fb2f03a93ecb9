import { extractBuildId } from '../../../builds/build-ids.ts';
import type { ActionDifference, Explanation, RootCause } from '../../../builds/views.ts';
import { MINUTE } from '../../../lib/units.ts';
import { Builds } from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, printResult } from '../output.ts';
import { withRemote } from './connection.ts';

const MAX_CAUSES_SHOWN = 20;
const MAX_DIFFERENCES_SHOWN = 5;
/** This is longer than the server's own 5-minute deadline, so that the user sees the server's error. */
const EXPLAIN_TIMEOUT_MS = 6 * MINUTE;

export async function explainBuild(
  invocation: string,
  flags: ClientFlags & { against?: string; all?: boolean },
): Promise<void> {
  // An empty `against` compares the build with the cache's history, instead of with another build.
  const request = { invocationId: extractBuildId(invocation), against: extractBuildId(flags.against ?? '') };
  const response = await withRemote(flags, (remote) => remote.call(Builds.method.explain, request), {
    timeoutMs: EXPLAIN_TIMEOUT_MS,
    retries: 1,
  });
  // The response holds the explanation as untyped JSON.
  const explanation = response.explanation as unknown as Explanation;
  printResult(
    flags,
    explanation,
    formatExplanation(explanation, flags.all ? Number.POSITIVE_INFINITY : MAX_CAUSES_SHOWN)
      .map(escapeControlChars)
      .join('\n'),
  );
}

/** Returns the lines to print, with at most `limit` root causes. A root cause is a miss that no other miss caused. */
function formatExplanation(
  { actions, misses, against, rootCauses, nondeterministic, notes }: Explanation,
  limit: number,
): string[] {
  const shown = rootCauses.slice(0, limit);
  // Notes are printed as numbered footnotes, so that one which several causes share appears once.
  const footnotes = [...new Set(shown.flatMap((cause) => cause.notes))];
  const formatCause = ({ summary, mnemonic, notes, differences }: RootCause): string[] => [
    `${summary}${mnemonic && ` (${mnemonic})`}${notes.map((note) => ` [${footnotes.indexOf(note) + 1}]`).join('')}`,
    // Changed inputs are left out, because the summary names them and their values are only digests.
    ...differences
      .filter(({ kind }) => kind !== 'input')
      .slice(0, MAX_DIFFERENCES_SHOWN)
      .flatMap(formatDifference),
  ];
  const hiddenCount = rootCauses.length - shown.length;
  const paragraphs = [
    [`${misses} of ${actions} actions ${against ? `are not in ${against}` : 'missed the cache'}.`],
    shown.flatMap(formatCause),
    hiddenCount > 0 ? [`There are ${hiddenCount} more root causes. Use --all to list them.`] : [],
    nondeterministic.map(
      ({ target, action, otherBuild, outputs }) =>
        `${target || action} is not deterministic: ${outputs.map(({ name }) => name).join(', ')} differed in ${otherBuild}`,
    ),
    [...footnotes.map((note, index) => `[${index + 1}] ${note}`), ...notes],
  ];
  return paragraphs.filter((lines) => lines.length > 0).flatMap((lines, index) => (index > 0 ? ['', ...lines] : lines));
}

function formatDifference({ kind, name, before, after }: ActionDifference): string[] {
  const line = (sign: string, value: string | undefined): string[] =>
    value === undefined ? [] : [`    ${sign} ${kind === 'argument' ? '' : `${name}=`}${value}`];
  return [...line('-', before), ...line('+', after)];
}
