import { Download, ScrollText } from 'lucide-react';
import { type ReactNode, useState } from 'react';
import { SearchBox } from '../components/controls.tsx';
import { Callout, Card } from '../components/layout.tsx';
import { EmptyState } from '../components/states.tsx';
import { buildApiPath } from '../urls.ts';
import type { BuildDetail } from '../views.ts';
import { LogView } from './log-view.tsx';

export function ConsoleCard({
  build: { id, hasEvents, consoleBytes, consoleIsCut },
}: {
  build: BuildDetail;
}): ReactNode {
  const [filter, setFilter] = useState('');
  const path = buildApiPath(id, '/log');
  if (!hasEvents) {
    return (
      <Card title="Log">
        <EmptyState icon={ScrollText} title="This build sent no build events">
          <p>
            Only its cache requests were recorded. To see its log, targets and tests, run Bazel with{' '}
            <code>--bes_backend</code>.
          </p>
        </EmptyState>
      </Card>
    );
  }
  const tools = (
    <>
      <SearchBox label="Filter lines" value={filter} onChange={setFilter} />
      <a className="button icon" href={`/api${path}`} download aria-label="Download log" title="Download log">
        <Download />
      </a>
    </>
  );
  return (
    <Card title="Log" tools={tools}>
      {consoleIsCut && (
        <Callout tone="warn">
          The log was truncated at the server's size limit (raise it with <code>--limit log-size=SIZE</code>).
        </Callout>
      )}
      <LogView label="Console output" source={{ path, size: consoleBytes }} filter={filter} />
    </Card>
  );
}
