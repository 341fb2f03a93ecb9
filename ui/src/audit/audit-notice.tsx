import type { ReactNode } from 'react';
import { useApi } from '../api.ts';
import { Differences } from '../build/differences.tsx';
import { Card } from '../components/layout.tsx';
import { formatDateTime } from '../format.ts';
import type { ActionAudit, ActionDifference } from '../views.ts';

/** Says on an action's page that the determinism audit got other outputs from it. Otherwise it renders nothing. */
export function AuditNotice({ instance, digest }: { instance: string; digest: string }): ReactNode {
  const { data: audit, isPlaceholderData } = useApi<ActionAudit | null>('/audit/action', { instance, digest });
  // Placeholder data is that of the action that was shown before.
  if (!audit || isPlaceholderData || audit.differences.length === 0) return null;
  return (
    <Card title="This action is not deterministic" tone="warn">
      <div className="padded stack">
        <p>The audit ran it again on {formatDateTime(audit.at)}, and got another result. The cached one was kept.</p>
        <AuditDifferences of={audit.differences} instance={instance} />
      </div>
    </Card>
  );
}

export function AuditDifferences({ of, instance }: { of: readonly ActionDifference[]; instance: string }): ReactNode {
  return (
    <>
      <p className="muted">Before is the cached result, and after is the audit's.</p>
      <Differences of={of} instance={instance} />
    </>
  );
}
