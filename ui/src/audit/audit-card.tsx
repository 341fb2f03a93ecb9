import { ScanSearch } from 'lucide-react';
import { type ReactNode, useState } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { Badge, Card, Collapsible } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { abbreviateDigest, formatCount, formatTimeAgo, pluralize } from '../format.ts';
import { actionPageUrl } from '../urls.ts';
import type { AuditFinding, AuditReport } from '../views.ts';
import { AuditDifferences } from './audit-notice.tsx';

const FIRST_FINDINGS = 20;

/** Shows the outputs that differed when the determinism audit ran cached actions again. */
export function AuditCard(): ReactNode {
  const query = useApi<AuditReport>('/audit');
  return (
    <Card title="Determinism audit">
      <QueryBoundary query={query}>{(report) => <Report report={report} />}</QueryBoundary>
    </Card>
  );
}

function Report({ report: { percent, audited, differing, findings } }: { report: AuditReport }): ReactNode {
  const [showsAll, setShowsAll] = useState(false);
  if (audited === 0 && findings.length === 0) return percent > 0 ? <NothingAudited percent={percent} /> : <AuditOff />;
  const shown = showsAll ? findings : findings.slice(0, FIRST_FINDINGS);
  return (
    <>
      {[...shown.entries()].map(([index, finding]) => (
        <Finding
          key={`${finding.instance} ${finding.action} ${finding.difference.name}`}
          finding={finding}
          startsOpen={index === 0}
        />
      ))}
      <footer>
        <span className="muted">
          {pluralize(audited, 'cached action')} ran again in the last 30 days, and{' '}
          {differing === 0 ? 'none' : formatCount(differing)} differed.{' '}
          {percent > 0 ? `The sample is ${percent}%.` : 'The audit is now off.'}
        </span>
        {shown.length < findings.length && (
          <button type="button" onClick={() => setShowsAll(true)}>
            Show all {formatCount(findings.length)}
          </button>
        )}
      </footer>
    </>
  );
}

function Finding({ finding, startsOpen }: { finding: AuditFinding; startsOpen: boolean }): ReactNode {
  const { instance, target, mnemonic, action: digest, difference, count, at } = finding;
  const summary = (
    <>
      <span className="grow">
        <strong>{target || abbreviateDigest(digest)}</strong> gave another <code>{difference.name}</code>
      </span>
      {count > 1 && <Badge tone="warn">{pluralize(count, 'time')}</Badge>}
      <span className="muted wide-only">{mnemonic}</span>
    </>
  );
  return (
    <Collapsible
      id={`${instance} ${target} ${difference.name}`}
      className="item"
      summary={summary}
      startsOpen={startsOpen}
    >
      <AuditDifferences of={[difference]} instance={instance} />
      <div className="row loose">
        <Link href={actionPageUrl({ instance, digest })}>View action</Link>
        {instance && <span className="muted">Instance {instance}</span>}
        <span className="muted">Last differed {formatTimeAgo(at)}</span>
      </div>
    </Collapsible>
  );
}

function NothingAudited({ percent }: { percent: number }): ReactNode {
  return (
    <EmptyState icon={ScanSearch} title="No action has been audited yet">
      <p>When workers are idle, they run {percent}% of the remotely executed actions again.</p>
    </EmptyState>
  );
}

function AuditOff(): ReactNode {
  return (
    <EmptyState icon={ScanSearch} title="The audit is off">
      <p>It runs a sample of cached actions again on idle workers, and lists those whose outputs differ.</p>
      <p>
        To turn it on, start the server with <code>--audit 1%</code>, or set <code>audit</code> in its config's{' '}
        <code>builds</code> section.
      </p>
    </EmptyState>
  );
}
