import { Fragment, type ReactNode } from 'react';
import { Collapsible } from '../components/layout.tsx';
import { FileDiff, parseFileVersion } from '../diff/file-diff.tsx';
import { SideBySide } from '../diff/side-by-side.tsx';
import type { ActionDifference } from '../views.ts';

const KIND_LABELS: Record<ActionDifference['kind'], string> = {
  input: 'File',
  env: 'Environment variable',
  argument: 'Argument',
  platform: 'Platform',
  setting: 'Setting',
};

/** Shows how two actions differ, side by side. A changed file expands to a diff of its contents. */
export function Differences({ of, instance }: { of: readonly ActionDifference[]; instance: string }): ReactNode {
  if (of.length === 0) return null;
  return (
    <div className="diff">
      <div className="sides muted">
        <span>Before</span>
        <span>After</span>
      </div>
      {[...of.entries()].map(([index, { kind, name, before, after }]) => {
        const title = (
          <>
            {/* An argument's `name` is only its text, which is shown below. */}
            <span className="muted">{KIND_LABELS[kind]}</span> {kind !== 'argument' && <code>{name}</code>}
          </>
        );
        return kind === 'input' && (parseFileVersion(before) || parseFileVersion(after)) ? (
          <Collapsible key={index} summary={title} startsOpen={index === 0}>
            <FileDiff instance={instance} name={name} sides={[before, after]} />
          </Collapsible>
        ) : (
          <Fragment key={index}>
            {/* Consecutive arguments share one title. */}
            {(kind !== 'argument' || of[index - 1]?.kind !== kind) && <div className="name">{title}</div>}
            {before === after ? <HiddenChange shown={before} /> : <SideBySide texts={[before, after]} />}
          </Fragment>
        );
      })}
    </div>
  );
}

/** Stands in for the two sides of a value that changed, but that the server shows as the same text on both. */
function HiddenChange({ shown = '' }: { shown?: string }): ReactNode {
  return (
    <p className="hidden-change">
      <code>{shown}</code>{' '}
      <span className="muted">
        {shown.includes('<REDACTED>')
          ? 'The redacted part changed. It may be a secret, so neither value is shown.'
          : 'This changed in a part that is not shown.'}
      </span>
    </p>
  );
}
