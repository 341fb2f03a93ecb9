import type { ReactNode } from 'react';
import { Callout } from '../components/layout.tsx';
import type { RepoDetail } from '../views.ts';

/** Shows the warnings of the workflow file on the default branch, such as a pattern that never matches. */
export function FileWarnings({ repo: { warnings, defaultBranch } }: { repo: RepoDetail }): ReactNode {
  if (warnings.length === 0) return null;
  return (
    <Callout tone="warn">
      <div className="stack tight">
        <strong>
          The workflow file on <code>{defaultBranch}</code> may not do what was meant
        </strong>
        {warnings.map((warning) => {
          const [, place, message = warning] = /^(\S+): warning: (.*)$/s.exec(warning) ?? [];
          return (
            <div key={warning}>
              <code>{place}</code> {message}
            </div>
          );
        })}
      </div>
    </Callout>
  );
}
