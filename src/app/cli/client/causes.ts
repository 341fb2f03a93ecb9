import { MAX_LISTED_CAUSES } from '../../../builds/team-causes/query.ts';
import type { TeamCause, TeamCauses, TeamCausesQuery } from '../../../builds/team-causes/views.ts';
import { formatDuration, MINUTE } from '../../../lib/units.ts';
import { Builds } from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { escapeControlChars, printResult } from '../output.ts';
import { withRemote } from './connection.ts';

type CausesFlags = ClientFlags & Partial<Omit<TeamCausesQuery, 'limit'>> & { all?: boolean };

const MAX_USERS_SHOWN = 3;
/** A sum takes seconds at most, but it may have to wait for others. */
const TIMEOUT_MS = 5 * MINUTE;
const TIME_WIDTH = 7;

export async function listTeamCauses(flags: CausesFlags): Promise<void> {
  const { since, kind, repo, branch, user, all } = flags;
  const request = { since, kind, repo, branch, user, limit: all ? MAX_LISTED_CAUSES : 0 };
  const response = await withRemote(flags, (remote) => remote.call(Builds.method.listCauses, request), {
    timeoutMs: TIMEOUT_MS,
    retries: 1,
  });
  // The response holds the report as untyped JSON.
  const report = response.report as unknown as TeamCauses;
  printResult(flags, report, formatReport(report, flags).map(escapeControlChars).join('\n'));
}

function formatReport({ from, to, builds, causes, causeCount, notes }: TeamCauses, { all }: CausesFlags): string[] {
  const scope = `${formatCount(builds, 'build')} of the last ${formatDuration(to - from)}`;
  // Hints are printed as numbered footnotes, so that one which several causes share appears once.
  const hints = [...new Set(causes.map(({ hint }) => hint))];
  const hiddenCount = causeCount - causes.length;
  const advice = all ? 'Use a filter to see others.' : 'Use --all to list more.';
  const paragraphs = [
    [causes.length > 0 ? `The costliest causes of misses in ${scope}:` : `No causes of misses were found in ${scope}.`],
    causes.flatMap((cause) => formatCause(cause, hints.indexOf(cause.hint) + 1, to)),
    hiddenCount > 0 ? [`This lists ${causes.length} of ${causeCount} causes. ${advice}`] : [],
    hints.map((hint, index) => `[${index + 1}] ${hint}`),
    causes.some(({ shared }) => shared > 0)
      ? ['An action with several causes counts under each, so the rows do not add up.', ...notes]
      : notes,
  ];
  return paragraphs.filter((lines) => lines.length > 0).flatMap((lines, index) => (index > 0 ? ['', ...lines] : lines));
}

function formatCause(cause: TeamCause, footnote: number, now: number): string[] {
  const { kind, name, durationMs, actions, shared, builds, uncertainBuilds, costliestBuilds } = cause;
  const doubt = uncertainBuilds > 0 && kind !== 'unknown' ? `, not certain in ${uncertainBuilds}` : '';
  const sharing = shared > 0 ? ` (${shared} with another cause too)` : '';
  const formatAge = (at: number): string => `${formatDuration(Math.max(0, now - at))} ago`;
  const details = [
    `${formatCount(actions, 'action')}${sharing} in ${formatCount(builds, 'build')}${doubt}; ${formatUsers(cause)}`,
    `first ${formatAge(cause.firstSeenAt)}, last ${formatAge(cause.lastSeenAt)}; cost most in ${costliestBuilds[0]?.id}`,
  ];
  return [
    `${formatDuration(durationMs).padStart(TIME_WIDTH)}  ${kind}: ${name} [${footnote}]`,
    ...details.map((line) => `${' '.repeat(TIME_WIDTH)}    ${line}`),
  ];
}

function formatUsers({ users, userCount, durationMs: total }: TeamCause): string {
  const shown = users
    .slice(0, MAX_USERS_SHOWN)
    .map(({ user, durationMs }) => (total > 0 ? `${user} ${Math.floor((100 * durationMs) / total)}%` : user));
  return shown.join(', ') + (userCount > shown.length ? ` and ${userCount - shown.length} more` : '');
}

function formatCount(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
