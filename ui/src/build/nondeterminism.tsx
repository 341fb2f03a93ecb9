import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Card, Collapsible } from '../components/layout.tsx';
import { formatFollowers } from '../explanation-text.ts';
import { abbreviateDigest, formatCount } from '../format.ts';
import { actionPageUrl } from '../urls.ts';
import type { Explanation, Nondeterminism } from '../views.ts';
import { OtherBuild } from './build-ref.tsx';
import { Differences } from './differences.tsx';

const ACTIONS_SHOWN = 3;

/** Shows the actions that gave other outputs from the same inputs, or nothing if there are none. */
export function NondeterminismCard({ explanation }: { explanation: Explanation | undefined }): ReactNode {
  if (!explanation?.nondeterministic.length) return null;
  const items = explanation.nondeterministic.map((action, index) => {
    const id = `${action.target} ${action.output} ${action.action}`;
    return (
      <Collapsible key={id} id={id} className="item cause" summary={renderSummary(action)} startsOpen={index === 0}>
        <Details explanation={explanation} action={action} />
      </Collapsible>
    );
  });
  return (
    <Card title="Nondeterministic actions" tone="warn">
      {items.slice(0, ACTIONS_SHOWN)}
      {items.length > ACTIONS_SHOWN && (
        <Collapsible id="rest" className="item rest" summary={`And ${formatCount(items.length - ACTIONS_SHOWN)} more`}>
          {items.slice(ACTIONS_SHOWN)}
        </Collapsible>
      )}
    </Card>
  );
}

function renderSummary({ target, mnemonic, action, output, downstream }: Nondeterminism): ReactNode {
  return (
    <>
      <span className="grow">
        <strong>{target || output || abbreviateDigest(action)}</strong> gave different outputs from the same inputs{' '}
        <span className="muted">{mnemonic}</span>
      </span>
      {downstream > 0 && <span className="costs">{formatFollowers(downstream)}</span>}
    </>
  );
}

function Details({ explanation, action }: { explanation: Explanation; action: Nondeterminism }): ReactNode {
  const { instance, action: digest, otherBuild, outputs } = action;
  return (
    <>
      <div className="row loose">
        <OtherBuild label="Compared with" id={otherBuild} builds={explanation.builds} />
        {digest && <Link href={actionPageUrl({ instance, digest }, { build: explanation.build })}>View action</Link>}
      </div>
      <Differences of={outputs} instance={instance} />
    </>
  );
}
