import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { actionPage, buildPage } from '../addresses.ts';
import { count, plural } from '../format.ts';
import { Badge, Fold, Notice, type Tone } from '../parts/layout.tsx';
import type { Reason, RootCause } from '../views.ts';
import { Differences } from './differences.tsx';

export const REASONS: Record<Reason, [label: string, tone: Tone]> = {
  'input-changed': ['Input changed', 'info'],
  'env-changed': ['Variable changed', 'warn'],
  'arguments-changed': ['Arguments changed', 'warn'],
  'platform-changed': ['Platform changed', 'warn'],
  evicted: ['Evicted', 'bad'],
  'outputs-evicted': ['Output evicted', 'bad'],
  purged: ['Purged', 'bad'],
  'not-cached': ['Not cached', 'plain'],
  'first-seen': ['New', 'plain'],
};

interface CauseProps {
  build: string;
  cause: RootCause;
  startsOpen?: boolean;
}

export function Cause({ build, cause, startsOpen }: CauseProps): ReactNode {
  const { instance, action: digest, target, comparedWith: earlier, followers, downstream } = cause;
  const [label, tone] = REASONS[cause.reason];
  const summary = (
    <>
      <span className="reason">
        <Badge tone={tone}>{label}</Badge>
      </span>
      <span className="grow">
        <strong>{target}</strong>
        {cause.summary.slice(target.length)}
      </span>
      {!cause.certain && <Badge>Uncertain</Badge>}
      <span className="muted wide-only">{cause.mnemonic}</span>
    </>
  );
  return (
    <Fold className="item" summary={summary} startsOpen={startsOpen}>
      {cause.notes.map((note) => (
        <Notice key={note}>{note}</Notice>
      ))}
      <Differences of={cause.differences} instance={instance} />
      {downstream > 0 && (
        <Fold summary={`${plural(downstream, 'action')} followed from it`}>
          <div>
            {followers.map(({ target, mnemonic, output, instance, action: digest }) => (
              <div key={digest} className="file">
                <Link href={actionPage({ instance, digest }, { build })}>{target || digest}</Link>
                <span className="muted">
                  {mnemonic} {output}
                </span>
              </div>
            ))}
            {downstream > followers.length && <p className="muted">And {count(downstream - followers.length)} more</p>}
          </div>
        </Fold>
      )}
      <div className="row loose">
        <Link href={actionPage({ instance, digest }, { build })}>This action</Link>
        {earlier && earlier.action !== digest && (
          <Link href={actionPage({ instance, digest: earlier.action }, { build: earlier.build })}>
            The earlier action
          </Link>
        )}
        {earlier && <Link href={buildPage(earlier.build)}>The earlier build</Link>}
      </div>
    </Fold>
  );
}
