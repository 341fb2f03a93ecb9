import { EXECUTION_LOG_BAZEL_VERSION, EXECUTION_LOG_BAZELRC_LINE } from './execution-log/bazel-flag.ts';
import type { Explanation, MissCause, MissCauseKind } from './explain/views.ts';

/*
 * The sentences that the web UI and `kiln explain` both use, so that the two say the same of one build. The UI bundles
 * this file, so it must not import anything of Node's.
 */

type ActionCounts = Pick<Explanation, 'actions' | 'misses' | 'notLookedUp' | 'against'>;

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;

export const SHARED_ACTIONS_NOTE = 'Some actions have several causes, and count under each.';

/** For these kinds of cause, the other build had the very same action, so nothing was compared. */
const SAME_ACTION_KINDS: readonly MissCauseKind[] = ['evicted', 'purged', 'not-cached'];

/** Formats a count with its noun, such as "1 hit" or "1,200 hits". */
export function pluralize(number: number, noun: string, nouns = `${noun}s`): string {
  return `${formatCount(number)} ${number === 1 ? noun : nouns}`;
}

export function formatCount(number: number): string {
  return number.toLocaleString('en');
}

/** Formats a duration in at most two units, such as "250 ms", "1.5 s" or "3 min 20 s". */
export function formatElapsed(ms: number): string {
  const formatTwoUnits = (large: number, largeName: string, small: number, smallName: string): string => {
    const rest = Math.floor((ms % large) / small);
    return `${Math.floor(ms / large)} ${largeName}${rest ? ` ${rest} ${smallName}` : ''}`;
  };
  if (ms < SECOND) return `${Number(ms.toFixed(ms < 10 ? 1 : 0))} ms`;
  if (ms < MINUTE) return `${Number((ms / SECOND).toFixed(1))} s`;
  if (ms < HOUR) return formatTwoUnits(MINUTE, 'min', SECOND, 's');
  return ms < DAY ? formatTwoUnits(HOUR, 'h', MINUTE, 'min') : formatTwoUnits(DAY, 'd', HOUR, 'h');
}

/** Rounds down, so that "100%" appears only when `part` is all of `whole`. */
export function formatPercent(part: number, whole: number): string {
  return whole === 0 ? '–' : `${Math.floor((100 * part) / whole)}%`;
}

/** Shortens a UUID to its first group. Any other id was chosen by a person, and may differ only at its end. */
export function shortenBuildId(id: string): string {
  return /^[0-9a-f]{8}-[0-9a-f-]{27}$/i.test(id) ? id.slice(0, 8) : id;
}

/** Splits a build's actions into three groups. An action counts once, however often it was looked up. */
export function splitActionCounts({ actions, misses, notLookedUp }: ActionCounts): {
  hits: number;
  missed: number;
  notLookedUp: number;
} {
  return { hits: actions - misses, missed: misses - notLookedUp, notLookedUp };
}

/** Formats an explanation's first line, such as "10 of 27 actions missed the cache". */
export function formatActionCounts(counts: ActionCounts): string {
  const { actions, misses, against } = counts;
  const { missed, notLookedUp } = splitActionCounts(counts);
  if (actions === 0) return 'No actions were recorded for this build';
  if (misses === 0) return against ? 'Every action is also in the other build' : 'Every action was a cache hit';
  const formatShare = (part: number): string => `${formatCount(part)} of ${pluralize(actions, 'action')}`;
  if (against) return `${formatShare(misses)} ${misses === 1 ? 'is' : 'are'} not in the other build`;
  const notLooked = `${notLookedUp === 1 ? 'was' : 'were'} not looked up`;
  if (missed === 0) return `${formatShare(notLookedUp)} ${notLooked} in the cache`;
  const more = notLookedUp > 0 ? `, and ${formatCount(notLookedUp)} more ${notLooked}` : '';
  return `${formatShare(missed)} missed the cache${more}`;
}

/** Formats the effect of a nondeterministic action, such as "3 misses followed from it". */
export function formatFollowers(downstream: number): string {
  return `${pluralize(downstream, 'miss', 'misses')} followed from it`;
}

/** Returns the words that go before the builds in a cause's `comparedWith`. */
export function describeBaselineRole({ kind }: Pick<MissCause, 'kind'>): string {
  return SAME_ACTION_KINDS.includes(kind) ? 'also seen in' : 'compared with';
}

/** Says how to give the server an execution log. `tool` is the build's tool and its version, if they are known. */
export function adviseExecutionLog(tool = ''): { advice: string; bazelrc?: string } {
  const version = /^bazel (\d+\.[\d.]*\d)/.exec(tool)?.[1];
  const need = "To name what changed in actions that run locally, Kiln needs Bazel's execution log.";
  const recentBazel = `Bazel ${EXECUTION_LOG_BAZEL_VERSION} or later`;
  if (version && version.localeCompare(EXECUTION_LOG_BAZEL_VERSION, 'en', { numeric: true }) < 0) {
    return { advice: `${need} This build used Bazel ${version}, so it needs ${recentBazel}, or remote execution.` };
  }
  const older = version ? '' : ' (an older one needs remote execution)';
  return {
    advice: `${need} With ${recentBazel}${older}, add this to .bazelrc, beside --bes_backend:`,
    bazelrc: EXECUTION_LOG_BAZELRC_LINE,
  };
}
