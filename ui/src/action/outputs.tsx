import type { ReactNode } from 'react';
import { usePagedApi } from '../api.ts';
import { DirectoryLine, FileLine } from '../components/files.tsx';
import { Card } from '../components/layout.tsx';
import { LoadMore, QueryBoundary } from '../components/states.tsx';
import { pluralize } from '../format.ts';
import type { QueryParams } from '../urls.ts';
import type { ActionView } from '../views.ts';

interface OutputsProps {
  action: ActionView;
  /** The parameters with which `action` was fetched. */
  params: QueryParams;
}

/** Lists the result's outputs or, if there is no result, the outputs that the command declares. */
export function OutputsCard({ action, params }: OutputsProps): ReactNode {
  const list = action.result ?? action.definition;
  if (!list) return null;
  return (
    <Card title={action.result ? 'Outputs' : 'Expected outputs'}>
      <div className="padded">
        {list.omittedOutputs > 0 ? <PagedOutputs action={action} params={params} /> : renderOutputs(action)}
        {list.outputs.length === 0 && <p className="muted">None</p>}
      </div>
    </Card>
  );
}

function PagedOutputs({ action, params }: OutputsProps): ReactNode {
  // The version changes when a running action ends, and its outputs replace the expected ones.
  const pages = usePagedApi<ActionView>('/action', params, { version: action.result ? 'outputs' : 'expected outputs' });
  const lastPage = pages.data?.at(-1);
  const omitted = (lastPage?.result ?? lastPage?.definition)?.omittedOutputs ?? 0;
  return (
    <>
      <QueryBoundary query={pages}>{(loaded) => loaded.flatMap(renderOutputs)}</QueryBoundary>
      {omitted > 0 && <LoadMore pages={pages}>{pluralize(omitted, 'more output')}</LoadMore>}
    </>
  );
}

function renderOutputs({ result, definition }: ActionView): ReactNode[] {
  if (!result) return definition?.outputs.map((name) => <FileLine key={name} file={{ name }} />) ?? [];
  return result.outputs.map(({ kind, ...file }) =>
    // An output directory's digest is that of a Tree message, which `tree` tells DirectoryLine to read from.
    kind === 'directory' && file.blob ? (
      <DirectoryLine key={file.name} name={file.name} {...file.blob} tree={file.blob.digest} />
    ) : (
      <FileLine key={file.name} file={file} isLink={kind === 'link'} wasStored />
    ),
  );
}
