import type { ReactNode } from 'react';
import { Badge, Bar, Callout, Collapsible, type Tone } from '../components/layout.tsx';
import { describeBaselineRole } from '../explanation-text.ts';
import { capitalize, formatCount, formatElapsed, pluralize } from '../format.ts';
import type { Explanation, MissCause, MissCauseKind } from '../views.ts';
import { OtherBuild } from './build-ref.tsx';
import { CausedActions } from './caused-actions.tsx';
import { Differences } from './differences.tsx';

export const CAUSE_BADGES: Record<MissCauseKind, [label: string, tone: Tone]> = {
  input: ['File', 'info'],
  env: ['Variable', 'warn'],
  argument: ['Argument', 'warn'],
  platform: ['Platform', 'warn'],
  setting: ['Setting', 'warn'],
  stamp: ['Stamp', 'warn'],
  nondeterministic: ['Not deterministic', 'bad'],
  evicted: ['Evicted', 'bad'],
  purged: ['Purged', 'bad'],
  'not-cached': ['Not cached', 'plain'],
  new: ['New', 'plain'],
  unknown: ['Unknown', 'plain'],
};

interface CauseListProps {
  explanation: Explanation;
  causes: readonly MissCause[];
  startsOpen?: boolean;
}

/** Shows one line for each of `causes`, with what it cost. A line expands to the change and the actions. */
export function CauseList({ explanation, causes, startsOpen }: CauseListProps): ReactNode {
  const longestMs = Math.max(...explanation.causes.map(({ durationMs }) => durationMs));
  return causes.map((cause) => {
    // The costs are left out of the id, because they grow while the build runs.
    const id = JSON.stringify([cause.kind, cause.changed[0] ?? cause.notes[0], cause.summary]);
    const summary = <CauseLine cause={cause} longestMs={longestMs} />;
    return (
      <Collapsible key={id} id={id} className="item cause" summary={summary} startsOpen={startsOpen}>
        <CauseDetails cause={cause} explanation={explanation} />
      </Collapsible>
    );
  });
}

function CauseLine({ cause, longestMs }: { cause: MissCause; longestMs: number }): ReactNode {
  const { kind, certain, actions, targets, durationMs } = cause;
  const [label, tone] = CAUSE_BADGES[kind];
  return (
    <>
      <span className="cause-kind" data-kind={kind}>
        <Badge tone={tone}>{label}</Badge>
      </span>
      <span className="grow">
        <CauseSummary cause={cause} /> {!certain && <Badge tone="warn">Uncertain</Badge>}
      </span>
      <span className="costs">
        <span>{pluralize(actions, 'action')}</span>
        {/* A client need not name targets, and an explanation of an older release has no times. */}
        <span className="muted">{targets > 0 && pluralize(targets, 'target')}</span>
        <span title="The sum of the actions' times, which may have overlapped">
          {durationMs > 0 && formatElapsed(durationMs)}
        </span>
        {durationMs > 0 && <Bar length={durationMs / longestMs} tone={tone} />}
      </span>
    </>
  );
}

/** Shows a cause's summary, with the names of what changed in bold. The server starts a long name with an ellipsis. */
function CauseSummary({ cause: { kind, summary, changed } }: { cause: MissCause }): ReactNode {
  const startsWithName = kind === 'input' || kind === 'nondeterministic';
  const words = (startsWithName ? summary : capitalize(summary)).split(/(,? )/);
  return [...words.entries()].map(([index, word]) =>
    changed.includes(word) || word.startsWith('…') ? <strong key={index}>{word}</strong> : word,
  );
}

function CauseDetails({ cause, explanation }: { cause: MissCause; explanation: Explanation }): ReactNode {
  const { comparedWith, notes, differences, changed, instance, actions, shared } = cause;
  const shownNames = new Set(differences.map(({ name }) => name));
  const otherNames = cause.kind === 'nondeterministic' ? [] : changed.filter((name) => !shownNames.has(name));
  return (
    <>
      {comparedWith.length > 0 && (
        <div>
          {comparedWith.map((id, index) => (
            <OtherBuild
              key={id}
              label={index === 0 ? capitalize(describeBaselineRole(cause)) : 'For some actions,'}
              id={id}
              builds={explanation.builds}
            />
          ))}
        </div>
      )}
      {notes.map((note) => (
        <Callout key={note}>{note}</Callout>
      ))}
      <Differences of={differences} instance={instance} />
      {differences.length > 0 && otherNames.length > 0 && (
        <Collapsible id="names" summary="Other changes">
          <pre>{otherNames.join('\n')}</pre>
        </Collapsible>
      )}
      <CausedActions build={explanation.build} cause={cause} />
      {shared > 0 && (
        <p className="muted">
          {actions === 1 ? 'This action' : `${formatCount(shared)} of these ${formatCount(actions)} actions`}
          {shared === 1 ? ' has another cause too, and counts' : ' have another cause too, and count'} under each.
        </p>
      )}
    </>
  );
}
