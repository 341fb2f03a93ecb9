import { FileQuestionMark } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildPage, useParam } from '../addresses.ts';
import { useApi } from '../api.ts';
import { commandLine, sentence } from '../format.ts';
import { Snippet } from '../parts/controls.tsx';
import { FolderContents } from '../parts/files.tsx';
import { Badge, Card, Facts, Notice, Title, type Tone } from '../parts/layout.tsx';
import { Empty, Loaded } from '../parts/states.tsx';
import type { ActionView } from '../views.ts';
import { History } from './history.tsx';
import { Outputs, Phases, Printed } from './result.tsx';

/** `path` is a digest. In the links that `action-browser-url` makes, the instance is in front of it. */
export function ActionPage({ path }: { path: string }): ReactNode {
  const [, inPath = '', digest = path] = /^(?:(.*?)\/)??((?:blake3\/)?[0-9a-f]+\/\d+)\/?$/.exec(path) ?? [];
  const [[instance], [build], [operation]] = [useParam('instance', inPath), useParam('build'), useParam('operation')];
  const every = (last?: ActionView): number | false => (last?.execution?.stage ?? 'completed') !== 'completed' && 1000;
  const query = useApi<ActionView>('/action', { instance, digest, build, operation }, { every });
  return (
    <Loaded query={query}>
      {(action) => {
        const { definition, result, execution } = action;
        const title = `${action.target} ${action.mnemonic}`.trim() || 'Action';
        const [state, tone] = stateOf(action);
        return (
          <>
            <Title>{title}</Title>
            <div className="stack tight">
              <div className="row headline">
                <h1>{title}</h1>
                <Badge tone={tone}>{state}</Badge>
              </div>
              <div className="row loose muted">
                <code>{digest}</code>
                {instance && <span>Instance {instance}</span>}
                {build && <Link href={buildPage(build)}>Its build</Link>}
              </div>
            </div>
            {execution?.detail && (
              <Notice tone={execution.stage === 'completed' ? 'bad' : 'info'}>
                {execution.stage === 'executing' ? `Running on ${execution.detail}` : sentence(execution.detail)}
              </Notice>
            )}
            {build && result && !execution && action.origin?.invocation !== build && (
              <Notice>This is the result that the cache holds now, which that build did not write.</Notice>
            )}
            <Printed action={action} />
            {definition ? <Command definition={definition} /> : <Unknown />}
            <div className="columns">
              {definition && <Inputs instance={instance} digest={definition.inputRoot} />}
              <Outputs action={action} />
            </div>
            <div className="columns">
              {result && result.phases.length > 0 && <Phases result={result} />}
              <History action={action} digest={digest} />
            </div>
          </>
        );
      }}
    </Loaded>
  );
}

function stateOf({ execution, result }: ActionView): [string, Tone] {
  if (execution?.stage === 'queued') return ['Queued', 'warn'];
  if (execution?.stage === 'executing') return ['Running', 'info'];
  if (!result) return ['No result', execution ? 'bad' : 'plain'];
  return result.exitCode === 0 ? ['Succeeded', 'good'] : [`Exit code ${result.exitCode}`, 'bad'];
}

function Command({ definition }: { definition: NonNullable<ActionView['definition']> }): ReactNode {
  const lines = (pairs: readonly (readonly [string, string])[]): ReactNode =>
    pairs.length > 0 && <pre>{pairs.map((pair) => pair.join('=')).join('\n')}</pre>;
  return (
    <Card title="Command">
      <Snippet>{commandLine(definition.arguments)}</Snippet>
      <Facts
        of={[
          ['Working directory', definition.workingDirectory || 'The input root'],
          ['Variables', lines(definition.env)],
          ['Platform', lines(definition.platform)],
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
        <FolderContents
          {...root}
          missing="The inputs are not in the cache. Those of an action that ran locally are never uploaded."
        />
      </div>
    </Card>
  );
}

function Unknown(): ReactNode {
  return (
    <Card title="Command">
      <Empty icon={FileQuestionMark} title="The action is not in the cache">
        <p>It has been evicted, or the client never uploaded it.</p>
      </Empty>
    </Card>
  );
}
