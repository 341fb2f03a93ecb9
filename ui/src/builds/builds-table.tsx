import { GitBranch } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage } from '../addresses.ts';
import { ago, duration, moment, percent } from '../format.ts';
import { Table, Track } from '../parts/layout.tsx';
import { Status } from '../parts/status.tsx';
import type { BuildView } from '../views.ts';
import { authorOf, titleOf } from './describe.ts';

export function BuildsTable({ builds }: { builds: readonly BuildView[] }): ReactNode {
  return (
    <Table className="builds" headings={['Status', 'Build', 'Branch', 'Cache hits', '>Duration', '>Started']}>
      {builds.map((build) => (
        <BuildRow key={build.id} build={build} />
      ))}
    </Table>
  );
}

function BuildRow({ build }: { build: BuildView }): ReactNode {
  const { hits, misses } = build.counts;
  const { branch, commit = '' } = build.facts;
  return (
    <tr>
      <td>
        <Status of={build.state} />
      </td>
      <td className="main">
        <Link href={buildPage(build.id)} className="clip whole-row">
          {titleOf(build)}
        </Link>
        <small className="muted clip">{authorOf(build)}</small>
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
          <Track length={hits / (hits + misses)} tone="good" />
          {percent(hits, hits + misses)}
        </span>
      </td>
      <td className="number">{duration(build.durationMs)}</td>
      <td className="number muted" title={moment(build.startedAt)}>
        {ago(build.startedAt)}
      </td>
    </tr>
  );
}
