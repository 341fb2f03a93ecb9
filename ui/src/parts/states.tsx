import { CloudAlert, LoaderCircle, type LucideIcon } from 'lucide-react';
import type { ReactNode } from 'react';
import type { Pages } from '../api.ts';
import { sentence } from '../format.ts';
import { Notice } from './layout.tsx';

interface Query<T> {
  readonly data: T | undefined;
  readonly error: Error | null;
  refetch(): unknown;
}

/** Shows that a query is loading, or why it failed, or its answer. An answer stays while later tries fail. */
export function Loaded<T>({ query, children }: { query: Query<T>; children: (data: T) => ReactNode }): ReactNode {
  const { data, error } = query;
  if (data === undefined) return error ? <Failure error={error} retry={() => query.refetch()} /> : <Loading />;
  return (
    <>
      {error && <Notice tone="warn">This may be out of date: {error.message}</Notice>}
      {children(data)}
    </>
  );
}

export function Loading(): ReactNode {
  return (
    <div className="state late" role="status">
      <LoaderCircle className="spin" />
      Loading…
    </div>
  );
}

function Failure({ error, retry }: { error: Error; retry: () => void }): ReactNode {
  return (
    <div className="state" role="alert">
      <CloudAlert />
      <strong>{sentence(error.message)}</strong>
      <button type="button" onClick={retry}>
        Try again
      </button>
    </div>
  );
}

interface EmptyProps {
  icon: LucideIcon;
  title: string;
  children?: ReactNode;
}

export function Empty({ icon: Icon, title, children }: EmptyProps): ReactNode {
  return (
    <div className="state">
      <Icon />
      <strong>{title}</strong>
      {children}
    </div>
  );
}

export function LoadMore({ pages, children }: { pages: Pages<unknown>; children?: ReactNode }): ReactNode {
  if (!pages.hasNextPage && !children) return null;
  return (
    <footer>
      <span className="muted">{children}</span>
      {pages.hasNextPage && (
        <button type="button" onClick={() => pages.isFetchingNextPage || pages.fetchNextPage()}>
          {pages.isFetchingNextPage ? 'Loading…' : 'Load more'}
        </button>
      )}
    </footer>
  );
}
