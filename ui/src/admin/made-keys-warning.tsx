import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { useApi } from '../api.ts';
import { Callout } from '../components/layout.tsx';
import { pluralize } from '../format.ts';
import { withParams } from '../urls.ts';
import type { KeyPage } from '../views.ts';

const NAMES_SHOWN = 5;

/** Warns that the keys which a caller created go on working after the caller's own access ends. */
export function MadeKeysWarning({ maker }: { maker: string }): ReactNode {
  const { data, error } = useApi<KeyPage | null>('/keys', { maker, state: 'active' });
  if (error)
    return (
      <Callout tone="warn">
        The keys that {maker} created cannot be listed: {error.message}
      </Callout>
    );
  if (!data?.total) return null;
  const names = data.rows.slice(0, NAMES_SHOWN).map(({ name }) => name);
  return (
    <Callout tone="warn">
      {maker} created <Link href={withParams('/admin/keys', { search: maker })}>{pluralize(data.total, 'key')}</Link>{' '}
      that will go on working: {names.join(', ')}
      {data.total > names.length ? ', and more.' : '.'}
    </Callout>
  );
}
