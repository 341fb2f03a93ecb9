import { GitBranch } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Bar, DataTable } from '../components/layout.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatDateTime, formatElapsed, formatPercent, formatTimeAgo } from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { BuildView } from '../views.ts';
import { formatBuildAuthor, formatBuildTitle, formatLookups } from './describe.ts';

export function BuildsTable({ builds }: { builds: readonly BuildView[] }): ReactNode {
  // A `>` before a heading aligns that column to the right.
  return (
    <DataTable className="builds" headings={['Status', 'Build', 'Branch', 'Cache hits', '>Duration', '>Started']}>
      {builds.map((build) => (
        <BuildRow key={build.id} build={build} />
      ))}
    </DataTable>
  );
}

function BuildRow({ build }: { build: BuildView }): ReactNode {
  const { hits, misses } = build.counts;
  // A build's `facts` are what its build events reported.
  const { branch, commit = '' } = build.facts;
  return (
    <tr>
      <td>
        <StatusLabel of={build.state} />
      </td>
      <td className="main">
        <Link href={buildPageUrl(build.id)} className="clip whole-row">
          {formatBuildTitle(build)}
        </Link>
        <small className="muted clip">{formatBuildAuthor(build)}</small>
      </td>
      <td>
        {branch && (
          <span className="with-icon">
            <GitBranch />
            <span className="clip branch">{branch}</span>
          </span>
        )}
        <small className="muted clip mono">{commit.slice(0, 8)}</small>
      </td>
      <td>
        <span className="meter">
          <Bar length={hits / (hits + misses)} tone="good" />
          {formatPercent(hits, hits + misses)}
        </span>
        <small className="muted clip">{formatLookups(build)}</small>
      </td>
      <td className="number">{formatElapsed(build.durationMs)}</td>
      <td className="number muted" title={formatDateTime(build.startedAt)}>
        {formatTimeAgo(build.startedAt)}
      </td>
    </tr>
  );
}
