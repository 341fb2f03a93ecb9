import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Badge, Callout, Collapsible, type Tone } from '../components/layout.tsx';
import { formatCount, pluralize } from '../format.ts';
import { actionPageUrl, buildPageUrl } from '../urls.ts';
import type { RootCause, RootCauseReason } from '../views.ts';
import { Differences } from './differences.tsx';

export const REASON_BADGES: Record<RootCauseReason, [label: string, tone: Tone]> = {
  'input-changed': ['Input changed', 'info'],
  'env-changed': ['Environment changed', 'warn'],
  'arguments-changed': ['Arguments changed', 'warn'],
  'platform-changed': ['Platform changed', 'warn'],
  evicted: ['Evicted', 'bad'],
  'outputs-evicted': ['Output evicted', 'bad'],
  // An admin purges a result to stop the cache from serving it.
  purged: ['Purged', 'bad'],
  'not-cached': ['Not cached', 'plain'],
  'first-seen': ['New', 'plain'],
};

interface CauseProps {
  build: string;
  cause: RootCause;
  startsOpen?: boolean;
}

/** Shows one root cause of cache misses: what changed, and the downstream actions that missed because of it. */
export function RootCauseItem({ build, cause, startsOpen }: CauseProps): ReactNode {
  // `downstream` counts the misses that this one caused, and `followers` lists the first few of them.
  const { instance, action: digest, target, comparedWith: earlier, followers, downstream } = cause;
  const [label, tone] = REASON_BADGES[cause.reason];
  const summary = (
    <>
      <span className="reason">
        <Badge tone={tone}>{label}</Badge>
      </span>
      <span className="grow">
        <strong>{target}</strong>
        {/* The summary starts with the target, which is shown in bold above. */}
        {cause.summary.slice(target.length)}
      </span>
      {!cause.certain && <Badge>Uncertain</Badge>}
      <span className="muted wide-only">{cause.mnemonic}</span>
    </>
  );
  return (
    <Collapsible className="item" summary={summary} startsOpen={startsOpen}>
      {cause.notes.map((note) => (
        <Callout key={note}>{note}</Callout>
      ))}
      <Differences of={cause.differences} instance={instance} />
      {downstream > 0 && (
        <Collapsible summary={pluralize(downstream, 'downstream action')}>
          <div>
            {followers.map(({ target, mnemonic, output, instance, action: digest }) => (
              <div key={digest} className="file">
                <Link href={actionPageUrl({ instance, digest }, { build })}>{target || digest}</Link>
                <span className="muted">
                  {mnemonic} {output}
                </span>
              </div>
            ))}
            {downstream > followers.length && (
              <p className="muted">And {formatCount(downstream - followers.length)} more</p>
            )}
          </div>
        </Collapsible>
      )}
      <div className="row loose">
        <Link href={actionPageUrl({ instance, digest }, { build })}>View action</Link>
        {earlier && earlier.action !== digest && (
          <Link href={actionPageUrl({ instance, digest: earlier.action }, { build: earlier.build })}>
            View earlier action
          </Link>
        )}
        {earlier && <Link href={buildPageUrl(earlier.build)}>View earlier build</Link>}
      </div>
    </Collapsible>
  );
}
