import { CircleCheck, CircleDashed, SearchX } from 'lucide-react';
import type { ReactNode } from 'react';
import { hasStatus } from '../api.ts';
import { Badge, Callout, Card } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { formatActionCounts, SHARED_ACTIONS_NOTE } from '../explanation-text.ts';
import { capitalize, formatCount } from '../format.ts';
import { useParam } from '../urls.ts';
import type { BuildDetail, Explanation, MissCause, MissCauseKind, RootCauseReason } from '../views.ts';
import { OtherBuild } from './build-ref.tsx';
import { CAUSE_BADGES, CauseList } from './cause.tsx';
import { ComparisonPicker } from './comparison-picker.tsx';
import { ExecutionLogAdvice } from './log-advice.tsx';
import { NondeterminismCard } from './nondeterminism.tsx';
import { useExplanation } from './use-build.ts';

/** The URL's `reason` is a kind of cause, or one of these reasons of a root cause. */
const KINDS_BY_REASON = new Map<string, readonly MissCauseKind[]>([
  ['input-changed', ['input', 'stamp']],
  ['env-changed', ['env']],
  ['arguments-changed', ['argument', 'setting']],
  ['platform-changed', ['platform']],
  ['outputs-evicted', ['evicted']],
  ['first-seen', ['new', 'unknown']],
] satisfies [RootCauseReason, MissCauseKind[]][]);
/** A shorter list is read at a glance, and needs no filter. */
const MIN_CAUSES_TO_FILTER = 6;

/** Explains a build's cache misses, compared with the cache's history or with another build. */
export function MissesTab({ build }: { build: BuildDetail }): ReactNode {
  const [against, setAgainst] = useParam('against');
  const query = useExplanation(build, against);
  const isBadChoice = against !== '' && !query.data && hasStatus(query.error, 400, 404);
  return (
    <>
      <NondeterminismCard explanation={query.data} />
      <Card
        title={against ? 'Differences from the other build' : 'Cache miss causes'}
        // The URL may have a short id, and the answer has the whole one.
        tools={<ComparisonPicker build={build.id} against={query.data?.against ?? against} onChange={setAgainst} />}
      >
        {isBadChoice ? (
          <div role="alert">
            <EmptyState icon={SearchX} title={capitalize(query.error?.message ?? '')}>
              <p>Pick a build from the list, or enter another ID.</p>
            </EmptyState>
          </div>
        ) : (
          <QueryBoundary query={query}>{(explanation) => <Causes {...{ build, explanation }} />}</QueryBoundary>
        )}
      </Card>
    </>
  );
}

function Causes({ build, explanation }: { build: BuildDetail; explanation: Explanation }): ReactNode {
  const { against, actions, misses, causes, builds, notes } = explanation;
  const [reason, setReason] = useParam('reason');
  const wanted = KINDS_BY_REASON.get(reason) ?? [reason];
  const matching = causes.filter(({ kind }) => wanted.includes(kind));
  const shown = matching.length > 0 ? matching : causes;
  const otherBuild = against && <OtherBuild label="Compared with" id={against} builds={builds} />;
  return (
    <>
      {misses === 0 ? (
        <EmptyState icon={actions === 0 ? CircleDashed : CircleCheck} title={formatActionCounts(explanation)}>
          {otherBuild}
        </EmptyState>
      ) : (
        <div className="row padded">
          <div className="grow lead">
            <ActionCounts explanation={explanation} />
            {otherBuild}
          </div>
          {(causes.length >= MIN_CAUSES_TO_FILTER || matching.length > 0) && (
            <KindFilter causes={causes} selected={wanted} onChange={setReason} />
          )}
        </div>
      )}
      {notes.map((note) => (
        <Callout key={note} tone="warn">
          {note}
        </Callout>
      ))}
      <ExecutionLogAdvice build={build} explanation={explanation} />
      {/* An open cause would push the others out of sight, and a first build has nothing to show but its actions. */}
      <CauseList explanation={explanation} causes={shown} startsOpen={shown.length === 1 && shown[0]?.kind !== 'new'} />
    </>
  );
}

/** Says how many actions the causes account for. */
export function ActionCounts({ explanation }: { explanation: Explanation }): ReactNode {
  return (
    <p>
      {formatActionCounts(explanation)}.{' '}
      {explanation.causes.some(({ shared }) => shared > 0) && <span className="muted">{SHARED_ACTIONS_NOTE}</span>}
    </p>
  );
}

interface KindFilterProps {
  causes: readonly MissCause[];
  selected: readonly string[];
  onChange: (kind: string) => void;
}

function KindFilter({ causes, selected, onChange }: KindFilterProps): ReactNode {
  const kinds = [...new Set(causes.map(({ kind }) => kind))];
  if (kinds.length < 2) return null;
  return kinds.map((kind) => (
    <button
      key={kind}
      type="button"
      aria-pressed={selected.includes(kind)}
      onClick={() => onChange(selected.includes(kind) ? '' : kind)}
    >
      {CAUSE_BADGES[kind][0]} <Badge>{formatCount(causes.filter((cause) => cause.kind === kind).length)}</Badge>
    </button>
  ));
}
