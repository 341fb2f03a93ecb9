import { Fence } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { buildListUrl } from '../urls.ts';

/** Names a cache scope, and links to its builds. It renders nothing if there is no scope. */
export function ScopeLink({ scope }: { scope: string | undefined }): ReactNode {
  return (
    scope && (
      <span className="with-icon scope" title="Results are written only to this cache scope">
        <Fence />
        <span>
          Scope <Link href={buildListUrl({ scope })}>{scope}</Link>
        </span>
      </span>
    )
  );
}
