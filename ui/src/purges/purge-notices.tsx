import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Callout } from '../components/layout.tsx';
import { formatDateTime } from '../format.ts';
import { useSession } from '../session.ts';
import { withParams } from '../urls.ts';
import type { CoveringPurge } from '../views.ts';
import { UndoPurgeButton } from './undo-button.tsx';

interface PurgeNoticesProps {
  purges: readonly CoveringPurge[];
  /** The page that the notices are on. */
  on: 'build' | 'action';
}

/** Says who purged a build's results or an action's result, and when. An admin can undo each purge here. */
export function PurgeNotices({ purges, on }: PurgeNoticesProps): ReactNode {
  const isAdmin = useSession().data?.role === 'admin';
  return purges.map((purge) => (
    <Callout key={purge.id} tone={purge.state === 'active' ? 'warn' : 'info'}>
      <div className="purge-notice">
        <span>
          {describeSubject(purge, on)} purged by {purge.by} on {formatDateTime(purge.at)}. {describeEffect(purge, on)}{' '}
          {isAdmin && <Link href={withParams('/purges', { search: purge.value })}>Show in Purges</Link>}
        </span>
        {purge.state === 'active' && <UndoPurgeButton purge={purge} />}
      </div>
    </Callout>
  ));
}

function describeSubject({ kind, value }: CoveringPurge, on: PurgeNoticesProps['on']): string {
  if (kind === 'all') return 'Every earlier result was';
  if (kind === 'entry') return 'This result was';
  if (kind === 'invocation') return on === 'build' ? "This build's results were" : 'The build that wrote it was';
  if (kind === 'scope') return `Everything in the cache scope ${value} was`;
  return on === 'build' ? `The results of this build's caller, ${value}, were` : `Everything from ${value} was`;
}

function describeEffect({ kind, state }: CoveringPurge, on: PurgeNoticesProps['on']): string {
  if (state === 'ended') return 'The purge has ended, because none of them was left in the cache.';
  if (on === 'action') return '';
  return `The cache does not serve what this build wrote${kind === 'invocation' ? '' : ' before then'}.`;
}
