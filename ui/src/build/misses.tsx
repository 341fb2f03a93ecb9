import { CircleCheck } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { formatBuildTitle } from '../builds/describe.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { Badge, Callout, Card, Collapsible } from '../components/layout.tsx';
import { EmptyState, Loading, QueryBoundary } from '../components/states.tsx';
import { formatCount, formatDateTime, pluralize } from '../format.ts';
import { actionPageUrl, buildPageUrl, useParam } from '../urls.ts';
import type { BuildDetail, BuildView, Explanation, Nondeterminism, ResultPage, RootCauseReason } from '../views.ts';
import { REASON_BADGES, RootCauseItem } from './cause.tsx';
import { Differences } from './differences.tsx';
import { useExplanation } from './use-build.ts';

/** Explains a build's cache misses, compared with the cache's history or with another build. */
export function MissesTab({ build }: { build: BuildDetail }): ReactNode {
  const [against, setAgainst] = useParam('against');
  const query = useExplanation(build, against);
  const nondeterministic = query.data?.nondeterministic ?? [];
  return (
    <>
      <Card
        title={against ? 'Differences from the other build' : 'Cache miss causes'}
        tools={<ComparisonPicker build={build} against={against} onChange={setAgainst} />}
      >
        {/* After `against` changes, the query still holds the old comparison, so show a spinner until the new one. */}
        <QueryBoundary query={query}>
          {(explanation) =>
            (explanation.against ?? '') === against ? <Causes explanation={explanation} /> : <Loading />
          }
        </QueryBoundary>
      </Card>
      {nondeterministic.length > 0 && (
        <Card title="Nondeterministic actions" tone="warn">
          {nondeterministic.map((action, index) => (
            <NondeterministicAction key={action.action} build={build.id} action={action} startsOpen={index === 0} />
          ))}
        </Card>
      )}
    </>
  );
}

interface ComparisonPickerProps {
  build: BuildDetail;
  against: string;
  onChange: (id: string) => void;
}

/** Picks the build to compare with: one of the most recent from a list, or any other by its id or URL. */
function ComparisonPicker({ build, against, onChange }: ComparisonPickerProps): ReactNode {
  const others = useApi<ResultPage<BuildView>>('/builds').data?.rows.filter(({ id }) => id !== build.id) ?? [];
  const options: SelectOptions = [
    ['', 'Cache history'],
    ...(against && !others.some(({ id }) => id === against) ? [[against, against] as const] : []),
    ...others.map((other) => [other.id, `${formatDateTime(other.startedAt)} · ${formatBuildTitle(other)}`] as const),
  ];
  const submit = (form: FormData): void => {
    const given = String(form.get('build')).trim();
    onChange(/\/invocation\/([^/?#]+)/.exec(given)?.[1] ?? given);
  };
  return (
    <>
      <Select label="Compare with" value={against} onChange={onChange} options={options} />
      <form action={submit}>
        <input name="build" aria-label="ID or URL of a build to compare with" placeholder="or a build ID or URL" />
      </form>
    </>
  );
}

function Causes({ explanation }: { explanation: Explanation }): ReactNode {
  // `reasons` maps each reason for a miss to its number of root causes.
  const { build, against, actions, misses, rootCauses, reasons, notes } = explanation;
  const [reasonFilter, setReasonFilter] = useParam('reason');
  if (misses === 0 && notes.length === 0) {
    const title = against ? 'Every action is also in the other build' : 'Every action was a cache hit';
    return <EmptyState icon={CircleCheck} title={actions === 0 ? 'This build made no action cache lookups' : title} />;
  }
  const shown = reasonFilter in reasons ? rootCauses.filter(({ reason }) => reason === reasonFilter) : rootCauses;
  return (
    <>
      <div className="row padded">
        <span className="grow">
          <strong>{formatCount(misses)}</strong> of {pluralize(actions, 'action')}{' '}
          {against ? <Link href={buildPageUrl(against)}>not in the other build</Link> : 'missed the cache'}
        </span>
        {(Object.entries(reasons) as [RootCauseReason, number][]).map(([reason, number]) => (
          <button
            key={reason}
            type="button"
            aria-pressed={reason === reasonFilter}
            onClick={() => setReasonFilter(reason === reasonFilter ? '' : reason)}
          >
            {REASON_BADGES[reason][0]} <Badge>{formatCount(number)}</Badge>
          </button>
        ))}
      </div>
      {notes.map((note) => (
        <Callout key={note} tone="warn">
          {note}
        </Callout>
      ))}
      {shown.map((cause, index) => (
        <RootCauseItem key={cause.action} build={build} cause={cause} startsOpen={index === 0} />
      ))}
    </>
  );
}

function NondeterministicAction({
  build,
  action,
  startsOpen,
}: {
  build: string;
  action: Nondeterminism;
  startsOpen: boolean;
}): ReactNode {
  const { target, mnemonic, instance, action: digest, otherBuild, outputs } = action;
  const summary = (
    <>
      <span className="grow">
        <strong>{target || digest}</strong> produced different outputs from the same inputs
      </span>
      <span className="muted wide-only">{mnemonic}</span>
    </>
  );
  return (
    <Collapsible className="item" summary={summary} startsOpen={startsOpen}>
      <Differences of={outputs} instance={instance} />
      <div className="row loose">
        <Link href={actionPageUrl({ instance, digest }, { build })}>View action</Link>
        <Link href={buildPageUrl(otherBuild)}>View other build</Link>
      </div>
    </Collapsible>
  );
}
