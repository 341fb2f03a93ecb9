import { GitBranch } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link, useSearchParams } from 'wouter';
import { DurationCell } from '../components/duration-cell.tsx';
import { Bar, DataTable } from '../components/layout.tsx';
import { StatusLabel } from '../components/status.tsx';
import { formatDateTime, formatPercent, formatTimeAgo } from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { BuildView } from '../views.ts';
import { formatBuildAuthor, formatBuildTitle, formatLookups } from './describe.ts';
import { refineListUrl } from './refine-search.ts';

export function BuildsTable({ builds }: { builds: readonly BuildView[] }): ReactNode {
  // A `>` before a heading aligns that column to the right.
  return (
    <DataTable className="builds" headings={['Status', 'Build', 'Branch', 'Cache hits', '>Duration', '>Started']} wraps>
      {builds.map((build) => (
        <BuildRow key={build.id} build={build} />
      ))}
    </DataTable>
  );
}

/** A link that narrows the list to the builds that have this value. On other pages it leads to the list. */
function RefiningLink({ name, value, children }: { name: string; value: string; children: string }): ReactNode {
  const [params] = useSearchParams();
  const href = refineListUrl(location.pathname === '/' ? params : new URLSearchParams(), name, value);
  return (
    <Link href={href} className="refine clip" title={`Show the builds of the ${name} ${value}`}>
      {children}
    </Link>
  );
}

function BuildRow({ build }: { build: BuildView }): ReactNode {
  // A build's `facts` are what its build events reported.
  const { branch, commit = '', user, host } = build.facts;
  return (
    <tr>
      <td>
        <StatusLabel of={build.state} />
      </td>
      <td className="main title">
        <Link href={buildPageUrl(build.id)} className="clip whole-row">
          {formatBuildTitle(build)}
        </Link>
        <small className="muted">
          <RefiningLink name={!user && host ? 'host' : 'user'} value={user || host || build.caller}>
            {formatBuildAuthor(build)}
          </RefiningLink>
        </small>
        {build.scope && (
          <small className="muted">
            <RefiningLink name="scope" value={build.scope}>{`Scope ${build.scope}`}</RefiningLink>
          </small>
        )}
      </td>
      <td>
        {branch && (
          <span className="with-icon">
            <GitBranch />
            <span className="branch">
              <RefiningLink name="branch" value={branch}>
                {branch}
              </RefiningLink>
            </span>
          </span>
        )}
        <small className="muted clip mono">{commit.slice(0, 8)}</small>
      </td>
      {/* A CI run makes no lookups itself. The builds that it starts have rows of their own. */}
      <td>{!build.facts.run && <CacheHits build={build} />}</td>
      <DurationCell of={build} />
      <td className="number muted unlabelled" title={formatDateTime(build.startedAt)}>
        {formatTimeAgo(build.startedAt)}
      </td>
    </tr>
  );
}

function CacheHits({ build }: { build: BuildView }): ReactNode {
  const { hits, misses } = build.counts;
  return (
    <>
      <span className="meter">
        <Bar length={hits / (hits + misses)} tone="good" />
        {formatPercent(hits, hits + misses)}
      </span>
      <small className="muted clip">{formatLookups(build)}</small>
    </>
  );
}
