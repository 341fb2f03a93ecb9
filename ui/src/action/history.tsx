import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage } from '../addresses.ts';
import { moment, sentence } from '../format.ts';
import { Card, Facts, Notice, Table } from '../parts/layout.tsx';
import { PurgeButton } from '../parts/purge-button.tsx';
import type { ActionView } from '../views.ts';

const STATES: Record<ActionView['cache'], string> = {
  cached: 'In the cache',
  absent: 'Not in the cache',
  'outputs-evicted': 'Not served: one of its outputs was evicted',
  purged: 'Not served: it was purged',
};

/** Where the cached result came from, and which builds ran the action. */
export function History({
  action: { cache, origin, runs, mnemonic },
  digest,
}: {
  action: ActionView;
  digest: string;
}): ReactNode {
  const varies = mnemonic !== 'TestRunner' && runs.some(({ variant }) => variant > 1);
  const tools = cache === 'cached' && (
    <>
      <PurgeButton kind="entry" value={digest} />
      {origin && <PurgeButton kind="caller" value={origin.caller} />}
    </>
  );
  const writer = origin?.invocation ? <Link href={buildPage(origin.invocation)}>{origin.invocation}</Link> : undefined;
  return (
    <Card title="Cache entry" tools={tools}>
      <Facts
        of={[
          ['Result', STATES[cache]],
          ['Written', origin && moment(origin.at)],
          ['By the caller', origin?.caller],
          ['In the build', writer],
          ['On the worker', origin?.worker || undefined],
        ]}
      />
      {varies && <Notice tone="warn">This action is not deterministic: its outputs differ from run to run.</Notice>}
      {runs.length > 0 && (
        <Table headings={['Builds that missed it', 'Outcome', '>When']}>
          {runs.map(({ build, at, outcome, variant }) => (
            <tr key={build}>
              <td className="main">
                <Link href={buildPage(build)} className="clip mono">
                  {build}
                </Link>
              </td>
              <td>{varies && variant > 0 ? `Outputs, version ${variant}` : sentence(outcome)}</td>
              <td className="number muted">{moment(at)}</td>
            </tr>
          ))}
        </Table>
      )}
    </Card>
  );
}
