import type { ReactNode } from 'react';
import { Link, useSearchParams } from 'wouter';
import { SeriesKey } from '../charts/plot.tsx';
import { Card, DataTable } from '../components/layout.tsx';
import { formatCount } from '../format.ts';
import { withParams } from '../urls.ts';
import type { TrendDimension, TrendFigures, Trends } from '../views.ts';
import { formatMetric, TREND_METRICS } from './metrics.ts';
import { DIMENSION_LABELS, formatGroupName, getBuildsUrl, getGroupStyle, toFilterValue } from './selection.ts';

const { builds: _, ...FIGURES } = TREND_METRICS;

/** Lists the period's figures for each group of a split. A name narrows the page to its group. */
export function TrendGroupsTable({ trends, split }: { trends: Trends; split: TrendDimension }): ReactNode {
  const [params] = useSearchParams();
  const { groups, groupCount, other, kind } = trends;
  const drawn = groups.filter(({ points }) => points).length;
  const counted = kind === 'run' ? 'Runs' : 'Builds';
  const headings = [DIMENSION_LABELS[split], `>${counted}`, ...Object.values(FIGURES).map(({ name }) => `>${name}`)];
  const getTrendsUrl = (name: string): string =>
    withParams('/trends', { ...Object.fromEntries(params), split: '', [split]: toFilterValue(name) });
  const scope = (
    <span className="muted">
      {groupCount > groups.length && `The ${groups.length} of ${formatCount(groupCount)} with the most ${kind}s. `}
      {groupCount > drawn && `The charts show the first ${drawn}.`}
    </span>
  );
  return (
    <Card title="Totals for the period" tools={scope}>
      <DataTable headings={headings} className="trend-groups" wraps>
        {groups.map(({ name, total }, rank) => (
          <tr key={name}>
            <td className="main">
              <Link href={getTrendsUrl(name)}>
                <SeriesKey series={getGroupStyle(rank)} />
                <span className="clip">{formatGroupName(split, name)}</span>
              </Link>
            </td>
            <FigureCells figures={total} href={getBuildsUrl(trends, total, { group: name })} />
          </tr>
        ))}
        {other && (
          <tr>
            <td className="main muted">Other, whose names were not kept</td>
            <FigureCells figures={other} />
          </tr>
        )}
      </DataTable>
    </Card>
  );
}

function FigureCells({ figures, href }: { figures: TrendFigures; href?: string }): ReactNode {
  const { builds, expired } = figures;
  return (
    <>
      <td className="number">
        {expired > 0 && <small className="muted">{expired < builds ? formatCount(expired) : 'all'} expired · </small>}
        {href ? <Link href={href}>{formatCount(builds)}</Link> : formatCount(builds)}
      </td>
      {Object.values(FIGURES).map((metric) => (
        <td key={metric.name} className="number" title={metric.explain(figures)}>
          {formatMetric(metric, figures)}
        </td>
      ))}
    </>
  );
}
