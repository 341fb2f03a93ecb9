import { Lock } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { PageTitle } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { useSession } from '../session.ts';
import { AuditLogList } from './audit-log-list.tsx';
import { KeyList } from './key-list.tsx';
import { SessionList } from './session-list.tsx';

const TABS = {
  keys: { title: 'API keys', Content: KeyList },
  sessions: { title: 'Sessions', Content: SessionList },
  'audit-log': { title: 'Audit log', Content: AuditLogList },
};

/** The pages on which an admin manages who has access, and sees what other admins have done. */
export function AdminPage({ tab }: { tab: keyof typeof TABS }): ReactNode {
  const session = useSession().data;
  const { title, Content } = TABS[tab];
  return (
    <>
      <PageTitle>{title}</PageTitle>
      <h1>Administration</h1>
      {session?.role === 'admin' ? (
        <>
          <nav aria-label="Administration" className="tabs ruled">
            {Object.entries(TABS).map(([name, { title: label }]) => (
              <Link key={name} href={`/admin/${name}`} aria-current={name === tab ? 'page' : undefined}>
                {label}
              </Link>
            ))}
          </nav>
          <Content />
        </>
      ) : (
        <div className="card">
          <EmptyState icon={Lock} title="Only an admin can see this page">
            {session?.caller ? `${session.caller} has the role ${session.role}.` : 'You are not signed in.'}
          </EmptyState>
        </div>
      )}
    </>
  );
}
