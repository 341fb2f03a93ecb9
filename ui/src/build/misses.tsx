import { CircleCheck } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { actionPage, buildPage, useParam } from '../addresses.ts';
import { useApi } from '../api.ts';
import { titleOf } from '../builds/describe.ts';
import { count, moment, plural } from '../format.ts';
import { type Options, Select } from '../parts/controls.tsx';
import { Badge, Card, Fold, Notice } from '../parts/layout.tsx';
import { Empty, Loaded, Loading } from '../parts/states.tsx';
import type { BuildDetail, BuildView, Explanation, Nondeterminism, Page, Reason } from '../views.ts';
import { Cause, REASONS } from './cause.tsx';
import { Differences } from './differences.tsx';
import { useExplanation } from './use-build.ts';

export function Misses({ build }: { build: BuildDetail }): ReactNode {
  const [against, setAgainst] = useParam('against');
  const query = useExplanation(build, against);
  const varying = query.data?.nondeterministic ?? [];
  return (
    <>
      <Card
        title={against ? 'How it differs' : 'Why it missed the cache'}
        tools={<Comparison build={build} against={against} onChange={setAgainst} />}
      >
        <Loaded query={query}>
          {(explanation) =>
            (explanation.against ?? '') === against ? <Causes explanation={explanation} /> : <Loading />
          }
        </Loaded>
      </Card>
      {varying.length > 0 && (
        <Card title="Not deterministic" tone="warn">
          {varying.map((action, place) => (
            <Varying key={action.action} build={build.id} action={action} startsOpen={place === 0} />
          ))}
        </Card>
      )}
    </>
  );
}

interface ComparisonProps {
  build: BuildDetail;
  against: string;
  onChange: (id: string) => void;
}

/** Offers the latest builds, and takes the id or the link of any other. */
function Comparison({ build, against, onChange }: ComparisonProps): ReactNode {
  const others = useApi<Page<BuildView>>('/builds').data?.rows.filter(({ id }) => id !== build.id) ?? [];
  const options: Options = [
    ['', "The cache's history"],
    ...(against && !others.some(({ id }) => id === against) ? [[against, against] as const] : []),
    ...others.map((other) => [other.id, `${moment(other.startedAt)} · ${titleOf(other)}`] as const),
  ];
  const take = (form: FormData): void => {
    const given = String(form.get('build')).trim();
    onChange(/\/invocation\/([^/?#]+)/.exec(given)?.[1] ?? given);
  };
  return (
    <>
      <Select label="Compare with" value={against} onChange={onChange} options={options} />
      <form action={take}>
        <input
          name="build"
          aria-label="The id or link of a build to compare with"
          placeholder="or a build's id or link"
        />
      </form>
    </>
  );
}

function Causes({ explanation }: { explanation: Explanation }): ReactNode {
  const { build, against, actions, misses, rootCauses, reasons, notes } = explanation;
  const [only, setOnly] = useParam('reason');
  if (misses === 0 && notes.length === 0) {
    const title = against ? 'The other build has every action of this one' : 'Every action came from the cache';
    return <Empty icon={CircleCheck} title={actions === 0 ? 'This build asked the cache for no action' : title} />;
  }
  const shown = only in reasons ? rootCauses.filter(({ reason }) => reason === only) : rootCauses;
  return (
    <>
      <div className="row padded">
        <span className="grow">
          <strong>{count(misses)}</strong> of {plural(actions, 'action')}{' '}
          {against ? <Link href={buildPage(against)}>not in the other build</Link> : 'missed the cache'}
        </span>
        {(Object.entries(reasons) as [Reason, number][]).map(([reason, number]) => (
          <button
            key={reason}
            type="button"
            aria-pressed={reason === only}
            onClick={() => setOnly(reason === only ? '' : reason)}
          >
            {REASONS[reason][0]} <Badge>{count(number)}</Badge>
          </button>
        ))}
      </div>
      {notes.map((note) => (
        <Notice key={note} tone="warn">
          {note}
        </Notice>
      ))}
      {shown.map((cause, place) => (
        <Cause key={cause.action} build={build} cause={cause} startsOpen={place === 0} />
      ))}
    </>
  );
}

function Varying({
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
        <strong>{target || digest}</strong> gave different outputs for the same inputs
      </span>
      <span className="muted wide-only">{mnemonic}</span>
    </>
  );
  return (
    <Fold className="item" summary={summary} startsOpen={startsOpen}>
      <Differences of={outputs} instance={instance} />
      <div className="row loose">
        <Link href={actionPage({ instance, digest }, { build })}>The action</Link>
        <Link href={buildPage(otherBuild)}>The other build</Link>
      </div>
    </Fold>
  );
}
