import { CloudAlert, LoaderCircle, type LucideIcon } from 'lucide-react';
import { type ReactNode, useState } from 'react';
import type { PagedQuery } from '../api.ts';
import { capitalize } from '../format.ts';
import { Callout } from './layout.tsx';
import { SteadyRows } from './steady-rows.tsx';

interface Query<T> {
  readonly data: T | undefined;
  readonly error: Error | null;
  readonly errorUpdateCount?: number;
  refetch(): unknown;
}

/**
 * Returns a query's error, also while it is being tried again. TanStack Query forgets the error then if there is no
 * data, and the page would flicker between the error and a spinner.
 */
export function useLastError({ data, error, errorUpdateCount = 0 }: Query<unknown>): Error | null {
  const [last, setLast] = useState(error);
  if (error && error !== last) setLast(error);
  return error ?? (data === undefined && errorUpdateCount > 0 ? last : null);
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
  const { data } = query;
  const error = useLastError(query);
  if (data === undefined) return error ? <Failure error={error} retry={() => query.refetch()} /> : <Loading />;
  return (
    <>
      {error && <Callout tone="warn">This may be out of date: {error.message}</Callout>}
      {'hasNextPage' in query ? <SteadyRows data={data}>{children(data)}</SteadyRows> : children(data)}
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
        <button type="button" onClick={pages.fetchNextPage}>
          {pages.isFetchingNextPage ? 'Loading…' : 'Load more'}
        </button>
      )}
    </footer>
  );
}
