import type {
  ActionDifference,
  CausedAction,
  Explanation,
  MissCause,
  Nondeterminism,
} from '../../../builds/explain/views.ts';
import {
  adviseExecutionLog,
  describeBaselineRole,
  formatActionCounts,
  formatCount,
  formatFollowers,
  pluralize,
  SHARED_ACTIONS_NOTE,
  shortenBuildId,
} from '../../../builds/explanation-text.ts';
import { formatDuration } from '../../../lib/units.ts';
import { formatTable } from '../output.ts';

/** How much is printed beneath the causes. Every cause has its own line, whatever these are. */
const BRIEF = { detailedCauses: 5, actions: 3, differences: 5, builds: 1 };
const ALL: typeof BRIEF = { detailedCauses: Infinity, actions: Infinity, differences: Infinity, builds: Infinity };
const INDENT = '    ';

interface Context {
  readonly builds: Explanation['builds'];
  readonly limits: typeof BRIEF;
  /** Notes are numbered footnotes, so that one which several causes share appears once. */
  readonly footnotes: readonly string[];
}

/** Returns the lines that `kiln explain` prints. They may hold control characters. */
export function formatExplanation(explanation: Explanation, { all }: { all: boolean }): string[] {
  const { against, builds, causes, nondeterministic, executionLog, notes } = explanation;
  const limits = all ? ALL : BRIEF;
  const footnotes = [...new Set(causes.flatMap((cause) => cause.notes))];
  const context = { builds, limits, footnotes };
  const brief = causes.slice(limits.detailedCauses);
  const { advice, bazelrc } = adviseExecutionLog();
  const paragraphs = [
    [
      `${formatActionCounts(explanation)}${against ? `, ${formatBuild(against, context)}` : ''}.`,
      ...(causes.some(({ shared }) => shared > 0) ? [SHARED_ACTIONS_NOTE] : []),
    ],
    nondeterministic.flatMap((action) => formatNondeterminism(action, context)),
    ...causes
      .slice(0, limits.detailedCauses)
      .map((cause) => [formatCauseLine(cause, context), ...formatCauseDetails(cause, context, all)]),
    brief.map((cause) => formatCauseLine(cause, context) + formatShortBaseline(cause, context)),
    brief.length > 0 ? ['Use --all to list the actions of every cause.'] : [],
    [...footnotes.map((note, index) => `[${index + 1}] ${note}`), ...notes],
    executionLog === 'needed' ? [advice, `${INDENT}${bazelrc}`] : [],
  ];
  return paragraphs.filter((lines) => lines.length > 0).flatMap((lines, index) => (index > 0 ? ['', ...lines] : lines));
}

function formatNondeterminism(found: Nondeterminism, context: Context): string[] {
  const { target, action, output, otherBuild, outputs, downstream } = found;
  const followed = downstream > 0 ? `; ${formatFollowers(downstream)}` : '';
  const shown = outputs.slice(0, context.limits.differences);
  return [
    `${target || output || action} is not deterministic${followed}`,
    `${INDENT}compared with ${formatBuild(otherBuild, context)}`,
    ...shown.map(({ name }) => `${INDENT}${name} differs`),
    ...formatRest(outputs.length - shown.length, 'output'),
  ];
}

function formatCauseLine(cause: MissCause, { footnotes }: Context): string {
  const { summary, certain, actions, shared, targets, durationMs, notes } = cause;
  const costs = [
    `${pluralize(actions, 'action')}${shared > 0 ? ` (${formatCount(shared)} shared)` : ''}`,
    // A client need not name targets, and an older server gives no times.
    targets > 0 && pluralize(targets, 'target'),
    durationMs > 0 && formatDuration(durationMs),
  ];
  const marks = notes.map((note) => ` [${footnotes.indexOf(note) + 1}]`).join('');
  return `${summary}${certain ? '' : ' (uncertain)'}: ${costs.filter(Boolean).join(', ')}${marks}`;
}

function formatCauseDetails(cause: MissCause, context: Context, all: boolean): string[] {
  const { limits } = context;
  const baselines = cause.comparedWith.slice(0, limits.builds);
  const otherBaselines = cause.comparedWith.length > baselines.length ? ' and others' : '';
  // A file's two sides are only digests, so it is listed only if the summary had no room for its name.
  const differences = cause.differences.filter(
    ({ kind, name }) => kind !== 'input' || (all && !cause.summary.includes(name)),
  );
  const shownDifferences = differences.slice(0, limits.differences);
  // Nothing tells apart the actions that are merely new, so a first build is one line.
  const actions = cause.listed.slice(0, cause.kind === 'new' && !all ? 0 : limits.actions);
  const rows = actions.map((action) => toActionRow(action, cause));
  return [
    ...baselines.map((id) => `${INDENT}${describeBaselineRole(cause)} ${formatBuild(id, context)}${otherBaselines}`),
    ...shownDifferences.flatMap(formatDifference),
    ...formatRest(differences.length - shownDifferences.length, 'change'),
    ...(rows.length > 0
      ? [...formatTable(rows, INDENT).split('\n'), ...formatRest(cause.actions - rows.length, 'action')]
      : []),
  ];
}

function toActionRow(found: CausedAction, cause: MissCause): string[] {
  const { target, mnemonic, action, output, durationMs, isDownstream, certain } = found;
  const marks = [isDownstream && 'downstream', cause.certain && !certain && 'uncertain'].filter(Boolean);
  return [
    target || action.slice(0, 12),
    `${mnemonic} ${output.replace(/^.*\/(?=.)/, '')}`.trim(),
    durationMs > 0 ? formatDuration(durationMs) : '',
    marks.join(', '),
  ];
}

function formatDifference({ kind, name, before, after }: ActionDifference): string[] {
  if (kind === 'input') return [`${INDENT}${before === undefined ? '+' : after === undefined ? '-' : '~'} ${name}`];
  const line = (sign: string, value: string | undefined): string[] =>
    value === undefined ? [] : [`${INDENT}${sign} ${kind === 'argument' ? '' : `${name}=`}${value}`];
  return [...line('-', before), ...line('+', after)];
}

function formatRest(count: number, noun: string): string[] {
  return count > 0 ? [`${INDENT}and ${pluralize(count, `more ${noun}`)}`] : [];
}

function formatShortBaseline(cause: MissCause, { builds }: Context): string {
  const [id] = cause.comparedWith;
  if (id === undefined) return '';
  return `; ${describeBaselineRole(cause)} ${Object.hasOwn(builds, id) ? shortenBuildId(id) : id}`;
}

/** An id that the server did not describe is printed whole, because an older server does not accept a short one. */
function formatBuild(id: string, { builds }: Context): string {
  const build = Object.hasOwn(builds, id) ? builds[id] : undefined;
  if (!build) return id;
  const { user, branch, commit, startedAt } = build;
  const time = `${new Date(startedAt).toISOString().slice(0, 16).replace('T', ' ')} UTC`;
  return `${shortenBuildId(id)} (${[user, branch, commit?.slice(0, 8), time].filter(Boolean).join(', ')})`;
}
