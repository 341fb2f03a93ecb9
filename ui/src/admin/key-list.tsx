import { KeyRound, SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { usePagedApi } from '../api.ts';
import { SearchBox, Select, type SelectOptions } from '../components/controls.tsx';
import { Badge, DataTable } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { pluralize } from '../format.ts';
import { useSession } from '../session.ts';
import { useParam, withParams } from '../urls.ts';
import type { KeyPage, KeyView } from '../views.ts';
import { ConfirmButton } from './confirm-button.tsx';
import { MadeKeysWarning } from './made-keys-warning.tsx';
import { NewKeyButton } from './new-key.tsx';
import { CalendarDay, TimeAgo } from './times.tsx';

const STATES: SelectOptions = [
  ['active', 'Active'],
  ['expired', 'Expired'],
  ['revoked', 'Revoked'],
  ['all', 'All'],
];
const HEADINGS = ['Name', 'Role', 'Created', 'Last used', 'Expires', 'Actions'];

export function KeyList(): ReactNode {
  const [search, setSearch] = useParam('search');
  const [state, setState] = useParam('state', 'active');
  const pages = usePagedApi<KeyPage | null>('/keys', { search, state });
  const [first] = pages.data ?? [];
  const keys = pages.data?.flatMap((page) => page?.rows ?? []) ?? [];
  if (first === null) {
    return (
      <div className="card">
        <EmptyState icon={KeyRound} title="This server does not use API keys">
          <p>
            Start it with <code>--auth</code>, or add <code>authorization.api-keys</code> to its config. Create the
            first key with <code>kiln key create admin --role admin</code>.
          </p>
        </EmptyState>
      </div>
    );
  }
  const table = (
    <DataTable headings={HEADINGS} className="admin has-actions" wraps>
      {keys.map((key) => (
        <KeyRow key={key.id} of={key} />
      ))}
    </DataTable>
  );
  const empty = (
    <EmptyState
      icon={search ? SearchX : KeyRound}
      title={search ? 'No matching keys' : `No ${state === 'all' ? '' : state} keys`}
    />
  );
  return (
    <>
      <div className="row">
        <SearchBox label="Search by name, scope or maker" value={search} onChange={setSearch} />
        <Select label="Show" value={state} onChange={setState} options={STATES} />
        <span className="grow" />
        <NewKeyButton />
      </div>
      <div className="card">
        <QueryBoundary query={pages}>{() => (keys.length > 0 ? table : empty)}</QueryBoundary>
        <LoadMore pages={pages}>{first?.total ? pluralize(first.total, 'key') : undefined}</LoadMore>
      </div>
    </>
  );
}

function KeyRow({ of: key }: { of: KeyView }): ReactNode {
  const { id, name, role, scope, state, createdAt, createdBy, makerState, expiresAt, revokedAt, lastUsedAt } = key;
  const hasOutlivedMaker = state === 'active' && makerState !== undefined && makerState !== 'active';
  return (
    <tr>
      <td className="main prose">
        <strong>{name}</strong>
        <small className="muted">
          <Link
            href={withParams('/admin/audit-log', { search: id })}
            className="mono quiet"
            title="Show in the audit log"
          >
            {id}
          </Link>
        </small>
      </td>
      <td className="prose role">
        <Badge tone={role === 'admin' ? 'warn' : 'plain'}>{role}</Badge>
        {scope && <small className="muted">in the scope {scope}</small>}
      </td>
      <td className="labelled prose who">
        <CalendarDay at={createdAt} />
        <small className="muted">
          {createdBy ? `by ${createdBy}` : 'maker not recorded'}{' '}
          {hasOutlivedMaker && <Badge tone="warn">since {makerState}</Badge>}
        </small>
      </td>
      <td className="labelled">
        {lastUsedAt ? <TimeAgo at={lastUsedAt} /> : <span className="muted">No use recorded</span>}
      </td>
      <td className={state === 'active' ? 'labelled' : undefined}>
        {state === 'active' && (expiresAt ? <CalendarDay at={expiresAt} /> : 'Never')}
        {state !== 'active' && (
          <Badge tone={state === 'revoked' ? 'bad' : 'plain'}>
            {state === 'revoked' ? 'Revoked' : 'Expired'} <CalendarDay at={revokedAt ?? expiresAt ?? 0} />
          </Badge>
        )}
      </td>
      <td className="control">{state !== 'revoked' && <RevokeButton of={key} />}</td>
    </tr>
  );
}

function RevokeButton({ of: { id, name, state } }: { of: KeyView }): ReactNode {
  const caller = `key:${name}`;
  const isOwn = useSession().data?.caller === caller;
  return (
    <ConfirmButton
      label="Revoke"
      subject={name}
      title="Revoke this key?"
      path="/keys/revoke"
      choices={[['Revoke the key', { id }]]}
    >
      <p>
        {state === 'expired'
          ? 'This frees the name of the expired key'
          : 'Builds, workers and sessions will no longer be able to use the key'}{' '}
        <code>{name}</code>. This cannot be undone.
        {isOwn && ' You are signed in with it, and will be signed out.'}
      </p>
      <MadeKeysWarning maker={caller} />
    </ConfirmButton>
  );
}
