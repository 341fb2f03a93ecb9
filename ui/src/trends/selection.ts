import { useSearchParams } from 'wouter';
import type { PlotSeries } from '../charts/plot-types.ts';
import { type BuildListFilter, buildListUrl } from '../urls.ts';
import type { TrendDay, TrendDimension, TrendFigures, Trends } from '../views.ts';

export const DIMENSION_LABELS: Record<TrendDimension, string> = {
  repo: 'Repository',
  branch: 'Branch',
  user: 'User',
  role: 'Run by',
  command: 'Command',
};

/** The address's filter for each dimension. An empty one is off. */
export type TrendFilters = Readonly<Record<TrendDimension, string>>;

/** As a filter, this selects the builds that have no value. */
const EMPTY_VALUE = '""';
const GROUP_STYLES = [
  { color: 'var(--plot-blue)' },
  { color: 'var(--plot-orange)' },
  { color: 'var(--plot-green)', dashes: '6 2' },
  { color: 'var(--plot-purple)', dashes: '6 2' },
  { color: 'var(--plot-yellow)', dashes: '2 2' },
  { color: 'var(--muted)', dashes: '2 2' },
];

export function useTrendFilters(): TrendFilters {
  const [params] = useSearchParams();
  return Object.fromEntries(
    Object.keys(DIMENSION_LABELS).map((name) => [name, params.get(name) ?? '']),
  ) as TrendFilters;
}

export function toFilterValue(name: string): string {
  return name || EMPTY_VALUE;
}

export function formatGroupName(dimension: TrendDimension, name: string): string {
  if (name === '' || name === EMPTY_VALUE) return `(no ${DIMENSION_LABELS[dimension].toLowerCase()})`;
  if (dimension !== 'role') return name;
  if (name === 'scoped-ci') return 'CI with a cache scope';
  return name === 'ci' ? 'CI' : 'Developers';
}

export function getGroupStyle(rank: number): Pick<PlotSeries, 'color' | 'dashes'> {
  return GROUP_STYLES[rank] ?? { color: 'transparent' };
}

interface BuildSet {
  /** The value of the split's dimension, if the set is one of its groups. */
  readonly group?: string;
  /** The default is the whole period. */
  readonly day?: TrendDay;
  readonly state?: 'failed';
}

/** Returns the address of the list of the builds behind some figures, or undefined if none of them is left. */
export function getBuildsUrl(
  trends: Trends,
  figures: TrendFigures,
  { group, day, state }: BuildSet,
): string | undefined {
  if (figures.expired >= figures.builds) return undefined;
  const { kind, split, filters, days } = trends;
  const names = { ...filters, ...(split && group !== undefined && { [split]: group }) } as BuildListFilter;
  return buildListUrl({ ...names, kind, state, from: (day ?? days[0])?.from, to: (day ?? days.at(-1))?.to });
}
