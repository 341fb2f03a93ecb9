import { extractBuildId } from '../../../builds/build-ids.ts';
import { upgradeExplanation } from '../../../builds/explain/upgrade-explanation.ts';
import type { Explanation } from '../../../builds/explain/views.ts';
import { MINUTE } from '../../../lib/units.ts';
import { Builds } from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { formatExplanation } from './explanation-lines.ts';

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
  const lines = formatExplanation(upgradeExplanation(explanation), { all: flags.all ?? false });
  printResult(flags, explanation, lines.map(escapeControlChars).join('\n'));
}
