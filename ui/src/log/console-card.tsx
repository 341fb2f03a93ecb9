import { ScrollText } from 'lucide-react';
import type { ReactNode } from 'react';
import { Callout, Card } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import type { BuildDetail } from '../views.ts';
import { LogView } from './log-view.tsx';

export function ConsoleCard({ build }: { build: BuildDetail }): ReactNode {
  const { id, hasEvents, consoleBytes } = build;
  return (
    <Card title="Log">
      <TruncationNote build={build} />
      {hasEvents ? (
        <LogView label="Console output" source={{ build: id }} version={consoleBytes} opensAt="end" ownsAddress />
      ) : (
        <EmptyState icon={ScrollText} title="This build sent no build events">
          <p>
            Only its cache requests were recorded. To see its log, targets and tests, run Bazel with{' '}
            <code>--bes_backend</code>.
          </p>
        </EmptyState>
      )}
    </Card>
  );
}

export function TruncationNote({ build: { consoleIsCut } }: { build: BuildDetail }): ReactNode {
  return (
    consoleIsCut && (
      <Callout tone="warn">
        The log was truncated at the server's size limit (raise it with <code>--limit log-size=SIZE</code>).
      </Callout>
    )
  );
}
