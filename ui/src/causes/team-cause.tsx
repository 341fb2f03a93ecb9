import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { CAUSE_BADGES } from '../build/cause.tsx';
import { Badge, Bar, Collapsible, DataTable } from '../components/layout.tsx';
import {
  capitalize,
  formatCount,
  formatDateTime,
  formatElapsed,
  formatPercent,
  formatTimeAgo,
  pluralize,
} from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { MissCauseKind, TeamCause } from '../views.ts';

/** For these kinds, a cause's name is a phrase that says what happened. */
const UNNAMED_KINDS: readonly MissCauseKind[] = ['evicted', 'not-cached', 'new', 'purged', 'unknown'];
const MAX_USERS_IN_SUMMARY = 3;

/** One cause, which opens to show who lost time to it and in which builds. `maxMs` is the length of a full bar. */
export function TeamCauseRow({ cause, maxMs }: { cause: TeamCause; maxMs: number }): ReactNode {
  const { kind, name, durationMs, actions, builds, uncertainBuilds, lastSeenAt } = cause;
  const [label, tone] = CAUSE_BADGES[kind];
  const summary = (
    <>
      <span className="grow">
        <span className="row">
          <Badge tone={tone}>{label}</Badge>
          <strong>{UNNAMED_KINDS.includes(kind) ? capitalize(name) : <code>{name}</code>}</strong>
          {uncertainBuilds > 0 && kind !== 'unknown' && (
            <Badge>{uncertainBuilds === builds ? 'Not certain' : 'Partly certain'}</Badge>
          )}
        </span>
        <small className="muted">
          {pluralize(actions, 'action')} in {pluralize(builds, 'build')} · {formatUsers(cause)} · last seen{' '}
          {formatTimeAgo(lastSeenAt)}
        </small>
      </span>
      <span className="cost">
        <strong className="number">{formatElapsed(durationMs)}</strong>
        <Bar length={durationMs / maxMs} tone={tone} />
      </span>
    </>
  );
  return (
    <Collapsible id={`${kind} ${name}`} className="item team-cause" summary={summary}>
      <p>{cause.hint}</p>
      <p className="muted">{describeCause(cause)}</p>
      <div className="columns">
        <AffectedUsers cause={cause} />
        <CostliestBuilds cause={cause} />
      </div>
    </Collapsible>
  );
}

function formatUsers({ users, userCount, durationMs: total }: TeamCause): string {
  const shown = users
    .slice(0, MAX_USERS_IN_SUMMARY)
    .map(({ user, durationMs }) => (total > 0 ? `${user} ${formatPercent(durationMs, total)}` : user));
  return shown.join(', ') + (userCount > shown.length ? ` and ${formatCount(userCount - shown.length)} more` : '');
}

function describeCause({ kind, firstSeenAt, lastSeenAt, shared, uncertainBuilds, uncertainMs }: TeamCause): string {
  const sentences = [
    `In this period it was first seen on ${formatDateTime(firstSeenAt)}, and last on ${formatDateTime(lastSeenAt)}.`,
    shared > 0 && `${formatCount(shared)} of the actions had another cause too.`,
    uncertainBuilds > 0 &&
      kind !== 'unknown' &&
      `It is not certain in ${pluralize(uncertainBuilds, 'build')}, for ${formatElapsed(uncertainMs)} of the time.`,
  ];
  return sentences.filter(Boolean).join(' ');
}

function AffectedUsers({ cause: { users, userCount, durationMs: total } }: { cause: TeamCause }): ReactNode {
  const heading = userCount > users.length ? `User (${users.length} of ${formatCount(userCount)})` : 'User';
  return (
    <DataTable headings={[heading, '>Builds', '>Time', '>Share']}>
      {users.map(({ user, builds, durationMs }) => (
        <tr key={user}>
          <td className="main">
            <span className="clip">{user}</span>
          </td>
          <td className="number">{formatCount(builds)}</td>
          <td className="number">{formatElapsed(durationMs)}</td>
          <td className="number">{formatPercent(durationMs, total)}</td>
        </tr>
      ))}
    </DataTable>
  );
}

function CostliestBuilds({ cause }: { cause: TeamCause }): ReactNode {
  return (
    <DataTable headings={['Costliest builds', '>Actions', '>Time']}>
      {cause.costliestBuilds.map(({ id, user, branch, startedAt, target, actions, durationMs }) => (
        <tr key={id}>
          <td className="main">
            <Link href={buildPageUrl(id, { tab: 'misses' })} className="clip" title={formatDateTime(startedAt)}>
              {user}
              {branch && ` on ${branch}`}, {formatTimeAgo(startedAt)}
            </Link>
            <small className="muted clip">{target}</small>
          </td>
          <td className="number">{formatCount(actions)}</td>
          <td className="number">{formatElapsed(durationMs)}</td>
        </tr>
      ))}
    </DataTable>
  );
}
