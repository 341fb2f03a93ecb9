import { formatDuration, MiB } from '../../lib/units.ts';
import type { InstanceFilter } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { EXECUTION_LOG_BAZEL_VERSION, EXECUTION_LOG_BAZELRC_LINE } from '../execution-log/bazel-flag.ts';
import { MAX_COSTS_PER_BUILD } from './costs.ts';
import type { BuildCausesRow } from './migration.ts';
import { countUnexplainedBuilds, findStartOfHistory, type Period, readExplainedBuilds } from './period.ts';
import { PeriodCosts } from './period-costs.ts';
import { type CauseFilter, parseCausesQuery } from './query.ts';
import { measureCausesRow } from './record.ts';
import type { TeamCauses, TeamCausesQuery } from './views.ts';

/** What a pass over the period finds. */
interface Scan {
  /** The costs of the builds that match the filter. */
  readonly costs: PeriodCosts;
  /** For each filter, the number of builds that have each value. */
  readonly values: Record<keyof TeamCauses['choices'], Map<string, number>>;
  /** If the scan stopped at a bound, this is when the last build that it read started. */
  stoppedAt?: number;
}

/** A scan that reaches one of these bounds covers a shorter period, so that its sums are still exact. */
const SCAN_LIMITS = { builds: 250_000, bytes: 96 * MiB, causes: 200_000 };
const MAX_CHOICES = 100;

/** Sums what each cause of misses cost the builds of a period. It reads every one of them, so run it in a thread. */
export async function summarizeCauses(
  { db, clock, limits }: Pick<BuildsDeps, 'db' | 'clock' | 'limits'>,
  query: TeamCausesQuery,
  { canSee, signal }: { canSee: InstanceFilter; signal: AbortSignal },
): Promise<TeamCauses> {
  const filter = parseCausesQuery(query);
  const to = clock.now();
  const asked = { db, canSee, from: Math.max(0, Math.floor(to - filter.periodMs)) };
  const scan = await scanBuilds(asked, filter, signal);
  const { values, stoppedAt } = scan;
  const { builds } = scan.costs;
  const from = stoppedAt ?? asked.from;
  const unexplained = await countUnexplainedBuilds({ ...asked, from }, filter);
  const historyStart = await findStartOfHistory({ ...asked, from });
  const withoutLog = builds.filter(({ execution_log: state }) => state !== 'read').length;
  const neededLog = builds.filter(({ execution_log: state }) => state === 'needed').length;
  const cutCount = builds.filter(({ is_cut }) => is_cut).length;
  const formatAge = (at: number): string => formatDuration(Math.max(0, to - at));
  const notes = [
    stoppedAt !== undefined &&
      `The period has more builds than can be summed at once, so this covers only the last ${formatAge(from)}.`,
    filter.periodMs > limits.buildRetention
      ? `Builds are kept for only ${formatDuration(limits.buildRetention)} (raise it with --limit build-retention=DURATION).`
      : historyStart !== undefined && `The oldest build that is kept started only ${formatAge(historyStart)} ago.`,
    unexplained > 0 && `This leaves out ${formatBuilds(unexplained)} still running or not explained.`,
    withoutLog > 0 && describeMissingLogs(withoutLog, neededLog),
    cutCount > 0 &&
      `${formatBuilds(cutCount)} had over ${MAX_COSTS_PER_BUILD} causes. Only that many count for each: the avoidable ones, and then the costliest.`,
  ];
  return {
    from,
    to,
    builds: builds.length,
    withoutLog,
    neededLog,
    unexplained,
    causeCount: scan.costs.causeCount,
    causes: await scan.costs.describeCostliest(filter.limit),
    choices: { repo: listChoices(values.repo), branch: listChoices(values.branch), user: listChoices(values.user) },
    notes: notes.filter((note) => typeof note === 'string'),
  };
}

async function scanBuilds(period: Period, filter: CauseFilter, signal: AbortSignal): Promise<Scan> {
  const scan: Scan = {
    costs: new PeriodCosts(filter.kinds),
    values: { repo: new Map(), branch: new Map(), user: new Map() },
  };
  const { costs, values } = scan;
  let count = 0;
  let bytes = 0;
  let lastAt = 0;
  for await (const page of readExplainedBuilds(period, signal)) {
    for (const build of page) {
      if (++count > SCAN_LIMITS.builds || bytes > SCAN_LIMITS.bytes || costs.causeCount > SCAN_LIMITS.causes) {
        return { ...scan, stoppedAt: lastAt };
      }
      lastAt = build.at;
      countValue(values.repo, build.repo);
      countValue(values.branch, build.branch);
      countValue(values.user, build.author);
      if (!matchesFilter(build, filter)) continue;
      bytes += measureCausesRow(build);
      costs.add(build);
    }
  }
  return scan;
}

function matchesFilter(build: BuildCausesRow, { repo, branch, user }: CauseFilter): boolean {
  if (repo !== '' && !build.repo.toLowerCase().includes(repo)) return false;
  return (branch === '' || branch === build.branch) && (user === '' || user === build.author);
}

function countValue(counts: Map<string, number>, value: string): void {
  if (value !== '') counts.set(value, (counts.get(value) ?? 0) + 1);
}

function listChoices(counts: ReadonlyMap<string, number>): string[] {
  const commonest = [...counts].sort((a, b) => b[1] - a[1]).slice(0, MAX_CHOICES);
  return commonest.map(([value]) => value).sort();
}

function describeMissingLogs(withoutLog: number, neededLog: number): string {
  const lack = `${formatBuilds(withoutLog)} had no execution log`;
  if (neededLog === 0) return `${lack}, so any actions that Bazel ran locally without the cache are not counted.`;
  const advice = `With Bazel ${EXECUTION_LOG_BAZEL_VERSION} or later, add "${EXECUTION_LOG_BAZELRC_LINE}" to .bazelrc.`;
  return `${lack}, which left a cause unknown in ${neededLog.toLocaleString('en')}. ${advice}`;
}

function formatBuilds(count: number): string {
  return `${count.toLocaleString('en')} ${count === 1 ? 'build' : 'builds'}`;
}
