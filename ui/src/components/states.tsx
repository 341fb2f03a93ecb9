import { CloudAlert, LoaderCircle, type LucideIcon } from 'lucide-react';
import type { ReactNode } from 'react';
import type { PagedQuery } from '../api.ts';
import { capitalize } from '../format.ts';
import { Callout } from './layout.tsx';

interface Query<T> {
  readonly data: T | undefined;
  readonly error: Error | null;
  refetch(): unknown;
}

/**
 * Renders `children` with a query's data, or else a spinner or the query's error. If a later refetch fails, the data
 * stays visible under a warning.
 */
export function QueryBoundary<T>({
  query,
  children,
}: {
  query: Query<T>;
  children: (data: T) => ReactNode;
}): ReactNode {
  const { data, error } = query;
  if (data === undefined) return error ? <Failure error={error} retry={() => query.refetch()} /> : <Loading />;
  return (
    <>
      {error && <Callout tone="warn">This may be out of date: {error.message}</Callout>}
      {children(data)}
    </>
  );
}

/** Shows a spinner. The class `late` delays it, so that a fast response does not make it flash. */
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
      <strong>{capitalize(error.message)}</strong>
      <button type="button" onClick={retry}>
        Try again
      </button>
    </div>
  );
}

interface EmptyStateProps {
  icon: LucideIcon;
  title: string;
  children?: ReactNode;
}

export function EmptyState({ icon: Icon, title, children }: EmptyStateProps): ReactNode {
  return (
    <div className="state">
      <Icon />
      <strong>{title}</strong>
      {children}
    </div>
  );
}

/** A list's footer, with a button that loads the next page if there is one. */
export function LoadMore({ pages, children }: { pages: PagedQuery<unknown>; children?: ReactNode }): ReactNode {
  if (!pages.hasNextPage && !children) return null;
  return (
    <footer>
      <span className="muted">{children}</span>
      {pages.hasNextPage && (
        <button
          type="button"
          onClick={() => {
            if (!pages.isFetchingNextPage) void pages.fetchNextPage();
          }}
        >
          {pages.isFetchingNextPage ? 'Loading…' : 'Load more'}
        </button>
      )}
    </footer>
  );
}
