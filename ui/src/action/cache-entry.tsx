import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Callout, Card, DataTable, DefinitionList } from '../components/layout.tsx';
import { capitalize, formatDateTime } from '../format.ts';
import { PurgeButton } from '../purges/purge-button.tsx';
import { PurgeNotices } from '../purges/purge-notices.tsx';
import { actionPageUrl, buildPageUrl } from '../urls.ts';
import type { ActionView } from '../views.ts';

const CACHE_STATE_LABELS: Record<ActionView['cache'], string> = {
  cached: 'In the cache',
  absent: 'Not in the cache',
  'outputs-evicted': 'Not served: one of its outputs was evicted',
  // An admin purges a result to stop the cache from serving it.
  purged: 'Not served: it was purged',
};

/** Shows where an action's cached result came from, and which builds missed it. */
export function CacheEntryCard({
  action: { cache, origin, runs, mnemonic, purges, scope, fromScope, otherScopes },
  digest,
  instance,
}: {
  action: ActionView;
  digest: string;
  instance: string;
}): ReactNode {
  // `runs` are the builds that missed the action, and `variant` numbers their distinct outputs from 1. Tests are
  // exempt, because their logs and timings differ every time.
  const isNondeterministic = mnemonic !== 'TestRunner' && runs.some(({ variant }) => variant > 1);
  const tools = cache === 'cached' && (
    <>
      <PurgeButton kind="entry" value={fromScope ? `${digest}@${scope}` : digest} instance={instance} />
      {origin && <PurgeButton kind="caller" value={origin.caller} />}
    </>
  );
  const writer = origin?.invocation ? (
    <Link href={buildPageUrl(origin.invocation)}>{origin.invocation}</Link>
  ) : undefined;
  const owner = fromScope ? `The cache scope ${scope}` : 'The shared results';
  const isStored = cache === 'cached' || cache === 'purged';
  return (
    <Card title="Cache entry" tools={tools}>
      <DefinitionList
        of={[
          ['Status', cache === 'absent' && otherScopes.length > 0 ? describeAbsence(scope) : CACHE_STATE_LABELS[cache]],
          ['Belongs to', scope && isStored ? owner : undefined],
          ['Written', origin && formatDateTime(origin.at)],
          ['Written by', origin?.caller || undefined],
          ['Build', writer],
          ['Worker', origin?.worker || undefined],
        ]}
      />
      <PurgeNotices purges={purges} on="action" />
      {isNondeterministic && (
        <Callout tone="warn">
          {scope
            ? `The outputs differ from run to run, counting the untrusted builds of the scope ${scope}.`
            : 'This action is not deterministic: its outputs differ from run to run.'}
        </Callout>
      )}
      {runs.length > 0 && (
        // A heading that starts with `>` is aligned to the right, like its column.
        <DataTable headings={['Builds that missed', 'Outcome', '>Time']} wraps>
          {runs.map(({ build, at, outcome, variant }) => (
            <tr key={build}>
              <td className="main">
                <Link href={buildPageUrl(build)} className="clip mono">
                  {build}
                </Link>
              </td>
              <td>{isNondeterministic && variant > 0 ? `Output variant ${variant}` : capitalize(outcome)}</td>
              <td className="number muted">{formatDateTime(at)}</td>
            </tr>
          ))}
        </DataTable>
      )}
      {otherScopes.length > 0 && (
        <DataTable headings={['Other cache scopes', '>Time']} wraps>
          {otherScopes.map((write) => (
            <tr key={write.build}>
              <td className="main">
                <Link href={actionPageUrl({ instance, digest }, { build: write.build })} className="clip">
                  Stored in the scope {write.scope}
                </Link>
              </td>
              <td className="number muted">{formatDateTime(write.at)}</td>
            </tr>
          ))}
        </DataTable>
      )}
    </Card>
  );
}

function describeAbsence(scope: string | undefined): string {
  return scope ? `Not among the shared results, or in the scope ${scope}` : 'Not among the shared results';
}
