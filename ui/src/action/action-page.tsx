import { FileQuestionMark } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link, Redirect } from 'wouter';
import { useApi } from '../api.ts';
import { AuditNotice } from '../audit/audit-notice.tsx';
import { ScopeLink } from '../build/scope-link.tsx';
import { CancelActionButton } from '../components/cancel-button.tsx';
import { Snippet } from '../components/controls.tsx';
import { DirectoryContents } from '../components/files.tsx';
import { Badge, Callout, Card, DefinitionList, PageTitle, type Tone } from '../components/layout.tsx';
import { EmptyState, QueryBoundary } from '../components/states.tsx';
import { capitalize, formatBytes, formatShellCommand, pluralize } from '../format.ts';
import { buildPageUrl, useParam } from '../urls.ts';
import type { ActionView, SizeView } from '../views.ts';
import { CacheEntryCard } from './cache-entry.tsx';
import { OutputsCard } from './outputs.tsx';
import { OutputStreams, TimingsCard } from './result.tsx';

/**
 * Shows one action. `path` is `[INSTANCE/][blake3/]HASH/SIZE`. The instance is there only in links that the server
 * builds from its `action-browser-url` setting; the UI's own links pass it as a query parameter.
 */
export function ActionPage({ path }: { path: string }): ReactNode {
  // The lazy `??` tries without an instance first, so that `blake3` is not taken for one.
  const [, instanceInPath = '', digest = path] = /^(?:(.*?)\/)??((?:blake3\/)?[0-9a-f]+\/\d+)\/?$/.exec(path) ?? [];
  const [instance] = useParam('instance', instanceInPath);
  const [build] = useParam('build');
  const [operation] = useParam('operation');
  // Poll only while the action is queued or executing.
  const pollInterval = (last?: ActionView): number | false =>
    last?.execution && last.execution.stage !== 'completed' ? 1000 : false;
  const params = { instance, digest, build, operation };
  const query = useApi<ActionView>('/action', params, { pollInterval });
  return (
    <QueryBoundary query={query}>
      {(action) => {
        const { definition, result, execution } = action;
        if (execution?.run) return <Redirect to={buildPageUrl(execution.run)} replace />;
        const title = `${action.target} ${action.mnemonic}`.trim() || 'Action';
        const [state, tone] = describeState(action);
        return (
          <>
            <PageTitle>{title}</PageTitle>
            <div className="stack tight">
              <div className="row headline">
                <h1>{title}</h1>
                <Badge tone={tone}>{state}</Badge>
                <span className="grow" />
                {execution?.waiting && (
                  <CancelActionButton
                    {...execution.waiting}
                    instance={instance}
                    operation={execution.operation}
                    name={action.target || digest}
                  />
                )}
              </div>
              <div className="row loose muted">
                <code>{digest}</code>
                {instance && <span>Instance {instance}</span>}
                <ScopeLink scope={action.scope} />
                {execution?.size && <span>{describeSize(execution.size)}</span>}
                {build && <Link href={buildPageUrl(build)}>View build</Link>}
              </div>
            </div>
            {execution?.detail && (
              // `detail` is the reason for waiting, the worker's name or the error, depending on the stage.
              <Callout tone={execution.stage === 'completed' ? 'bad' : 'info'}>
                {execution.stage === 'executing' ? `Running on ${execution.detail}` : capitalize(execution.detail)}
              </Callout>
            )}
            {build && result && !execution && action.origin?.invocation !== build && (
              <Callout>
                {action.scope && !action.fromScope
                  ? `This is the shared result, which the scope ${action.scope} now reads before any of its own. The linked build did not write it, and may have used another.`
                  : 'This is the result that is currently in the cache. The linked build did not write it.'}
              </Callout>
            )}
            <AuditNotice instance={instance} digest={digest} />
            <OutputStreams action={action} />
            {definition ? <Command definition={definition} /> : <MissingCommand />}
            <div className="columns">
              {definition && <Inputs instance={instance} digest={definition.inputRoot} />}
              <OutputsCard action={action} params={params} />
            </div>
            <div className="columns">
              {result && result.phases.length > 0 && <TimingsCard result={result} />}
              <CacheEntryCard instance={instance} action={action} digest={digest} />
            </div>
          </>
        );
      }}
    </QueryBoundary>
  );
}

function describeState({ execution, result }: ActionView): [string, Tone] {
  if (execution?.stage === 'queued') return ['Queued', 'warn'];
  if (execution?.stage === 'executing') return ['Running', 'info'];
  if (!result) return ['No result', execution ? 'bad' : 'plain'];
  return result.exitCode === 0 ? ['Succeeded', 'good'] : [`Exit code ${result.exitCode}`, 'bad'];
}

function describeSize({ cpus, memoryBytes, source }: SizeView): string {
  const memory = memoryBytes > 0 ? ` and ${formatBytes(memoryBytes)}` : '';
  // An estimate may have been lowered to fit the largest worker, so the size is not attributed to it.
  return `Sized at ${pluralize(cpus, 'slot')}${memory}${source === 'history' ? ' by its last run' : ''}`;
}

function Command({ definition }: { definition: NonNullable<ActionView['definition']> }): ReactNode {
  const renderPairs = (pairs: readonly (readonly [string, string])[]): ReactNode =>
    pairs.length > 0 && <pre>{pairs.map((pair) => pair.join('=')).join('\n')}</pre>;
  return (
    <Card title="Command">
      <Snippet>{formatShellCommand(definition.arguments)}</Snippet>
      <DefinitionList
        of={[
          ['Working directory', definition.workingDirectory || 'Input root'],
          ['Environment', renderPairs(definition.env)],
          ['Platform', renderPairs(definition.platform)],
          ['Caching', definition.doNotCache && 'Marked do_not_cache'],
        ]}
      />
    </Card>
  );
}

function Inputs(root: { instance: string; digest: string }): ReactNode {
  return (
    <Card title="Inputs">
      <div className="padded">
        <DirectoryContents
          {...root}
          missing="The inputs are not in the cache. Inputs are not uploaded for actions that run locally."
        />
      </div>
    </Card>
  );
}

function MissingCommand(): ReactNode {
  return (
    <Card title="Command">
      <EmptyState icon={FileQuestionMark} title="The action is not in the cache">
        <p>It has been evicted, or the client never uploaded it.</p>
      </EmptyState>
    </Card>
  );
}
