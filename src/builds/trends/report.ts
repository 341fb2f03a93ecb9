import { KEY_FIELDS, OTHER_NAME } from './cells.ts';
import { DURATION_ERROR } from './histogram.ts';
import { NameCounts } from './name-counts.ts';
import { countBuildsNotInTrends } from './pending.ts';
import { parseTrendsQuery, TREND_DIMENSIONS } from './query.ts';
import { getOldestTrendDay, type TrendDeps } from './record.ts';
import { scanCells, type TrendScan } from './scan.ts';
import { countCellBuilds, TrendTally } from './tally.ts';
import type { TrendDimension, Trends, TrendsQuery } from './views.ts';

const MAX_GROUPS = 50;
/** More lines than this cannot be told apart in one chart. */
const MAX_GROUPS_WITH_POINTS = 6;
const MAX_CHOICES = 500;

interface Caller {
  readonly canSee: (instance: string) => Promise<boolean>;
  readonly signal: AbortSignal;
}

/** Sums the figures of the builds that match a query and that the caller may see. */
export async function reportTrends(deps: TrendDeps, query: TrendsQuery, { canSee, signal }: Caller): Promise<Trends> {
  const filter = parseTrendsQuery(query, deps.clock.now());
  const { zone, kind, split, days } = filter;
  const { kind: _, ...filters } = filter.names;
  const scan: TrendScan = { db: deps.db, filter, canSeeAll: createListFilter(canSee), signal };
  // A build that is counted meanwhile is then reported as pending too, rather than not at all.
  const pending = await countBuildsNotInTrends(scan);
  const points = days.map(() => new TrendTally());
  const nameCounts = TREND_DIMENSIONS.map((dimension) => new NameCounts(dimension));
  let undecided = 0;
  const hasUncounted = await scanCells(scan, (names) => {
    for (const counts of nameCounts) counts.startDay(names);
    return (cell, match) => {
      for (const counts of nameCounts) counts.add(cell, match);
      if (match.mismatches === 0) points[match.day]?.add(cell);
      else if (match.mismatches === match.unknowns) undecided += countCellBuilds(cell);
    };
  });
  const ranked = new Map(nameCounts.map((counts) => [counts.dimension, counts.rank()]));
  const groupNames = split ? (ranked.get(split) ?? []).filter((name) => (filter.names[split] ?? name) === name) : [];
  const choices = [...ranked].map(([dimension, names]) => [dimension, names.slice(0, MAX_CHOICES)]);
  return {
    zone,
    kind,
    split,
    filters,
    days,
    total: TrendTally.merge(points).toFigures(),
    points: points.map((point) => point.toFigures()),
    ...(split ? await sumGroups(scan, split, groupNames.slice(0, MAX_GROUPS)) : { groups: [] }),
    groupCount: groupNames.length,
    undecided,
    pending,
    hasUncounted,
    choices: Object.fromEntries(choices),
    durationError: DURATION_ERROR,
    keptSince: getOldestTrendDay(deps),
  };
}

/** Scans the period again, now that its largest groups are known. Summing every group at once would have no bound. */
async function sumGroups(
  scan: TrendScan,
  split: TrendDimension,
  names: readonly string[],
): Promise<Pick<Trends, 'groups' | 'other'>> {
  const field = KEY_FIELDS.indexOf(split);
  const groups = names.map((name, rank) => ({
    name,
    total: new TrendTally(),
    points: rank < MAX_GROUPS_WITH_POINTS ? scan.filter.days.map(() => new TrendTally()) : undefined,
  }));
  const byName = new Map(groups.map((group) => [group.name, group]));
  const other = new TrendTally();
  await scanCells(scan, (dayNames) => {
    const dayGroups = dayNames[split].map((name) => byName.get(name));
    return (cell, { day, mismatches }) => {
      if (mismatches !== 0) return;
      const name = cell.key[field] as number;
      if (name === OTHER_NAME) return other.add(cell);
      const group = dayGroups[name - 1];
      (group?.points?.[day] ?? group?.total)?.add(cell);
    };
  });
  const otherFigures = other.toFigures();
  return {
    groups: groups.map(({ name, total, points }) => ({
      name,
      total: (points ? TrendTally.merge(points) : total).toFigures(),
      points: points?.map((point) => point.toFigures()),
    })),
    other: otherFigures.builds > 0 ? otherFigures : undefined,
  };
}

/** A build is visible only to a caller who may see every instance that it used. Each instance is asked about once. */
function createListFilter(canSee: Caller['canSee']): TrendScan['canSeeAll'] {
  const answers = new Map<string, boolean>();
  return async (instances) => {
    for (const instance of JSON.parse(instances) as string[]) {
      if (!answers.has(instance)) answers.set(instance, await canSee(instance));
      if (!answers.get(instance)) return false;
    }
    return true;
  };
}
