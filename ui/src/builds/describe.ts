import { formatCount, formatElapsed, pluralize } from '../format.ts';
import type { BuildView } from '../views.ts';

/** Returns a title such as "bazel test //...". If the build's command is unknown, the title uses its id. */
export function formatBuildTitle({ id, facts: { tool = '', command, patterns = [], run } }: BuildView): string {
  if (!command) return tool ? `${tool} · ${id.slice(0, 8)}` : id;
  // For a workflow's CI run, `patterns` holds the name of its job instead of target patterns.
  if (command === 'workflow' && run) return patterns.join();
  const listed = patterns.length > 3 ? [...patterns.slice(0, 2), `and ${patterns.length - 2} more`] : patterns;
  // `tool` is a name and a version, such as "bazel 8.0.0". The title uses only the name.
  return [tool.split(' ')[0], command, ...listed].join(' ');
}

/** Returns the user and host that the build reported, or else the server's name for the client that sent it. */
export function formatBuildAuthor({ caller, facts: { user, host } }: BuildView): string {
  return [user, host].filter(Boolean).join('@') || caller;
}

/**
 * Says how many of a build's action cache lookups were hits. An execution that no lookup went before is not among the
 * misses, so the executions are given too if they outnumber those.
 */
export function formatLookups({ counts: { hits, misses, executions } }: BuildView): string {
  const lookups = hits + misses > 0 ? `${formatCount(hits)} of ${pluralize(hits + misses, 'lookup')}` : 'No lookups';
  return executions > misses ? `${lookups}, ${formatCount(executions)} executed` : lookups;
}

/** Says how long a CI run has run, and how long it waited for a runner. */
export function formatRunTime({ durationMs, queuedMs = 0 }: BuildView): string {
  const wait = `${formatElapsed(queuedMs)} in the queue`;
  if (queuedMs === durationMs) return wait;
  return queuedMs > 0 ? `${formatElapsed(durationMs - queuedMs)}, after ${wait}` : formatElapsed(durationMs);
}
