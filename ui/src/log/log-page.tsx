import { ScrollText } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link, useSearchParams } from 'wouter';
import { useApi } from '../api.ts';
import { Card, PageTitle } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { isQueuedOrRunning } from '../components/status.tsx';
import { abbreviateDigest } from '../format.ts';
import { buildApiPath, buildPageUrl } from '../urls.ts';
import type { BuildDetail } from '../views.ts';
import { TruncationNote } from './console-card.tsx';
import { type LogSource, parseLogSource } from './log-source.ts';
import { LogView, StoredLog } from './log-view.tsx';

/** Shows one log in the whole window. A link to a line of a test's log or an action's output leads here. */
export function FullLogPage(): ReactNode {
  const [params] = useSearchParams();
  const source = parseLogSource(params);
  const name = params.get('name') || 'Log';
  if (!source) {
    return (
      <EmptyState icon={ScrollText} title="This address names no log">
        <Link href="/">Go to builds</Link>
      </EmptyState>
    );
  }
  const origin =
    'build' in source ? (
      <Link href={buildPageUrl(source.build)}>View the build</Link>
    ) : (
      'digest' in source && <span className="muted mono">{abbreviateDigest(source.digest)}</span>
    );
  return (
    <div className="full-log">
      <PageTitle>{name}</PageTitle>
      <Card key={JSON.stringify(source)} title={name} tools={origin}>
        {'build' in source && <ConsoleLog name={name} source={source} />}
        {'digest' in source && <StoredLog name={name} blob={source} ownsAddress />}
        {'stream' in source && <LogView label={name} source={source} opensAt="end" ownsAddress />}
      </Card>
    </div>
  );
}

function ConsoleLog({ name, source }: { name: string; source: Extract<LogSource, { build: string }> }): ReactNode {
  const pollInterval = (last?: BuildDetail): number => (last && isQueuedOrRunning(last.state) ? 1000 : 5000);
  return (
    <QueryBoundary query={useApi<BuildDetail>(buildApiPath(source.build), {}, { pollInterval })}>
      {(build) => (
        <>
          <TruncationNote build={build} />
          <LogView label={name} source={source} version={build.consoleBytes} opensAt="end" ownsAddress />
        </>
      )}
    </QueryBoundary>
  );
}
