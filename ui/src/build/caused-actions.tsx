import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Badge, Collapsible } from '../components/layout.tsx';
import { abbreviateDigest, formatCount, formatElapsed } from '../format.ts';
import { actionPageUrl } from '../urls.ts';
import type { CausedAction, MissCause } from '../views.ts';

const ACTIONS_SHOWN = 5;

/** Lists the actions that missed because of a cause. The server puts those that it reached directly first. */
export function CausedActions({ build, cause }: { build: string; cause: MissCause }): ReactNode {
  const { actions, listed, certain } = cause;
  const renderRows = (rows: readonly CausedAction[]): ReactNode =>
    [...rows.entries()].map(([index, action]) => (
      // If the whole cause is uncertain, its own line says so.
      <ActionRow key={index} build={build} action={action} isDoubtful={certain && !action.certain} />
    ));
  const unlisted = actions > listed.length && (
    <p className="muted">And {formatCount(actions - listed.length)} more, too many to list</p>
  );
  return (
    <div className="caused-actions">
      {renderRows(listed.slice(0, ACTIONS_SHOWN))}
      {listed.length > ACTIONS_SHOWN ? (
        <Collapsible id="actions" summary={`And ${formatCount(actions - ACTIONS_SHOWN)} more`}>
          {renderRows(listed.slice(ACTIONS_SHOWN))}
          {unlisted}
        </Collapsible>
      ) : (
        unlisted
      )}
    </div>
  );
}

interface ActionRowProps {
  build: string;
  action: CausedAction;
  isDoubtful: boolean;
}

function ActionRow({ build, action, isDoubtful }: ActionRowProps): ReactNode {
  const { target, mnemonic, instance, action: digest, output, durationMs, isDownstream, comparedWith } = action;
  const name = target || abbreviateDigest(digest) || output;
  return (
    <div className="caused-action">
      <span className="grow">
        {/* Bazel computes no digest for an action that it may only run locally, so such an action has no page. */}
        {digest ? <Link href={actionPageUrl({ instance, digest }, { build })}>{name}</Link> : name}{' '}
        <span className="muted" title={output}>
          {mnemonic} {output.replace(/^.*\/(?=.)/, '')}
        </span>
      </span>
      {!digest && <Badge>Local</Badge>}
      {isDownstream && <Badge>Downstream</Badge>}
      {isDoubtful && <Badge tone="warn">Uncertain</Badge>}
      {comparedWith?.action && comparedWith.action !== digest && (
        <Link
          className="wide-only"
          href={actionPageUrl({ instance, digest: comparedWith.action }, { build: comparedWith.build })}
        >
          Earlier version
        </Link>
      )}
      <span className="number muted">{durationMs > 0 && formatElapsed(durationMs)}</span>
    </div>
  );
}
