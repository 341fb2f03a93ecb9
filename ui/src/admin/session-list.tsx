import { Globe, SearchX, SquareTerminal, Users } from 'lucide-react';
import type { ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { SearchBox } from '../components/controls.tsx';
import { Badge, DataTable } from '../components/layout.tsx';
import { EmptyState, LoadMore, QueryBoundary } from '../components/states.tsx';
import { useParam } from '../urls.ts';
import type { SessionListView, SessionRowView } from '../views.ts';
import { ConfirmButton } from './confirm-button.tsx';
import { MadeKeysWarning } from './made-keys-warning.tsx';
import { CalendarDay, TimeAgo } from './times.tsx';

const HEADINGS = ['Who', 'Role', 'Where', 'Began', 'Last used', 'Expires', 'Actions'];
const METHODS = { sso: 'single sign-on', key: 'an API key', token: 'a token' };
/** A User-Agent names the products that it imitates too, so the first match in each list wins. */
const BROWSERS = { 'Edg/': 'Edge', 'OPR/': 'Opera', 'Firefox/': 'Firefox', 'Chrome/': 'Chrome', 'Safari/': 'Safari' };
const SYSTEMS = {
  Android: 'Android',
  iPhone: 'iOS',
  Windows: 'Windows',
  CrOS: 'ChromeOS',
  Macintosh: 'macOS',
  Linux: 'Linux',
};

export function SessionList(): ReactNode {
  const [search, setSearch] = useParam('search');
  const pages = usePagedApi<SessionListView>('/sessions', { search });
  // A session can be on two pages after a refresh.
  const sessions = [...new Map(pages.data?.flatMap((page) => page.sessions.map((row) => [row.id, row]))).values()];
  const table = (
    <DataTable headings={HEADINGS} className="admin has-actions" wraps>
      {sessions.map((session) => (
        <SessionRow key={session.id} session={session} />
      ))}
    </DataTable>
  );
  const empty = search ? (
    <EmptyState icon={SearchX} title="No matching sessions" />
  ) : (
    <EmptyState icon={Users} title="Nobody is signed in">
      <p>
        A session begins when someone signs in here, or runs <code>kiln login</code>.
      </p>
    </EmptyState>
  );
  return (
    <>
      <div className="row">
        <SearchBox label="Search by name" value={search} onChange={setSearch} />
      </div>
      <div className="card">
        <QueryBoundary query={pages}>{() => (sessions.length > 0 ? table : !pages.hasNextPage && empty)}</QueryBoundary>
        <LoadMore pages={pages} />
      </div>
    </>
  );
}

function SessionRow({ session }: { session: SessionRowView }): ReactNode {
  const { id, kind, method, caller, role, scope, client, address, createdAt, usedAt, expiresAt, isCurrent } = session;
  const place = kind === 'cli' ? `kiln login on ${client}` : describeUserAgent(client);
  return (
    <tr>
      <td className="main prose">
        <strong>{caller}</strong> {isCurrent && <Badge tone="info">This browser</Badge>}
        <small className="muted">with {METHODS[method]}</small>
      </td>
      <td className="prose role">
        <Badge tone={role === 'admin' ? 'warn' : 'plain'}>{role}</Badge>
        {scope && <small className="muted">in the scope {scope}</small>}
      </td>
      <td className="prose place">
        <span className="with-icon" title={client}>
          {kind === 'cli' ? <SquareTerminal /> : <Globe />} {place}
        </span>
        <small className="muted">from {address}</small>
      </td>
      <td className="labelled">
        <TimeAgo at={createdAt} />
      </td>
      <td className="labelled">
        <TimeAgo at={usedAt} />
      </td>
      <td className="labelled">
        <CalendarDay at={expiresAt} />
      </td>
      <td className="control">
        <ConfirmButton
          label="End"
          subject={`the session of ${caller}, ${place}`}
          title="End this session?"
          path="/sessions/end"
          choices={[
            ['End all of theirs', { caller }],
            ['End this session', { id }],
          ]}
        >
          <p>
            This signs <code>{caller}</code> out of {place}, and ends that session's tokens. They can sign in again
            unless you also {method === 'key' ? 'revoke their key' : 'remove their access at the provider'}.
          </p>
          <MadeKeysWarning maker={caller} />
        </ConfirmButton>
      </td>
    </tr>
  );
}

function describeUserAgent(agent: string): string {
  const [browser, system] = [BROWSERS, SYSTEMS].map(
    (names) => Object.entries(names).find(([sign]) => agent.includes(sign))?.[1],
  );
  return `${browser ?? 'a browser'}${system ? ` on ${system}` : ''}`;
}
