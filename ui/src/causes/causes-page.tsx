import { SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { useApi } from '../api.ts';
import { AuditCard } from '../audit/audit-card.tsx';
import { CAUSE_BADGES } from '../build/cause.tsx';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Callout, Card, PageTitle } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { formatCount, formatDateTime, pluralize } from '../format.ts';
import { useParam } from '../urls.ts';
import type { TeamCauses } from '../views.ts';
import { TeamCauseRow } from './team-cause.tsx';

const PERIODS: SelectOptions = [
  ['1d', 'Last day'],
  ['7d', 'Last week'],
  ['30d', 'Last 30 days'],
];
const KINDS: SelectOptions = [
  ['', 'All'],
  ['avoidable', 'Avoidable'],
  ...Object.entries(CAUSE_BADGES).map(([kind, [label]]) => [kind, label] as const),
];
const LIMITS = { first: 50, all: 1000 };

/** Shows the costliest causes of cache misses across builds. */
export function CausesPage(): ReactNode {
  const [since, setSince] = useParam('since', '7d');
  const [kind, setKind] = useParam('kind');
  const [repo, setRepo] = useParam('repo');
  const [branch, setBranch] = useParam('branch');
  const [user, setUser] = useParam('user');
  const [all, setAll] = useParam('all');
  const limit = all ? LIMITS.all : LIMITS.first;
  const query = useApi<TeamCauses>('/causes', { since, kind, repo, branch, user, limit });
  const choices = query.data?.choices;
  return (
    <>
      <PageTitle>Causes of misses</PageTitle>
      <h1>Causes of misses</h1>
      <div className="row loose">
        <Filter label="Period" value={since} onChange={setSince} options={PERIODS} />
        <Filter label="Kind" value={kind} onChange={setKind} options={KINDS} />
        <Filter label="Repository" value={repo} onChange={setRepo} options={toOptions(choices?.repo)} />
        <Filter label="Branch" value={branch} onChange={setBranch} options={toOptions(choices?.branch)} />
        <Filter label="User" value={user} onChange={setUser} options={toOptions(choices?.user)} />
      </div>
      <div className="stack" aria-busy={query.isPlaceholderData}>
        <QueryBoundary query={query}>
          {(report) => <Report report={report} showMore={all ? undefined : () => setAll('true')} />}
        </QueryBoundary>
      </div>
      <AuditCard />
    </>
  );
}

/** A menu that also offers its value if the URL gave another. It is left out if there is nothing to choose. */
function Filter({ options, ...props }: Parameters<typeof Select>[0]): ReactNode {
  const { value } = props;
  const all: SelectOptions = options.some(([option]) => option === value) ? options : [...options, [value, value]];
  return all.length > 1 && <Select {...props} options={all} />;
}

function toOptions(values: readonly string[] = []): SelectOptions {
  return [['', 'All'], ...values.map((value) => [value, value] as const)];
}

function Report({ report, showMore }: { report: TeamCauses; showMore: (() => void) | undefined }): ReactNode {
  const { from, builds, causes, causeCount, notes } = report;
  const scope = `${pluralize(builds, 'build')} since ${formatDateTime(from)}`;
  return (
    <>
      {notes.length > 0 && (
        <Callout tone="plain">
          {notes.map((note) => (
            <p key={note}>{note}</p>
          ))}
        </Callout>
      )}
      <Card title="Costliest causes" tools={<span className="muted">{scope}</span>}>
        {causes.length === 0 && <EmptyState icon={SearchX} title="No causes of misses found" />}
        {causes.map((cause) => (
          <TeamCauseRow key={`${cause.kind} ${cause.name}`} cause={cause} maxMs={causes[0]?.durationMs ?? 0} />
        ))}
        {causes.length > 0 && (
          <footer>
            <small className="muted grow">
              {causeCount > causes.length && `These are ${formatCount(causes.length)} of ${formatCount(causeCount)}. `}A
              time is the sum of the actions' times. Changes of one kind that cost the same actions share it evenly.
              Otherwise an action with several causes counts under each, so the rows do not add up.
            </small>
            {showMore && causeCount > causes.length && (
              <button type="button" onClick={showMore}>
                Show more
              </button>
            )}
          </footer>
        )}
      </Card>
    </>
  );
}
