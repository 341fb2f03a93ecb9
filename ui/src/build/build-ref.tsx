import { Clock, GitBranch, GitCommitHorizontal, type LucideIcon, User } from 'lucide-react';
import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { shortenBuildId } from '../explanation-text.ts';
import { formatDateTime } from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { Explanation } from '../views.ts';
import { ScopeLink } from './scope-link.tsx';

/** Shows one fact about a build after its icon, or nothing if the fact is not known. */
export function BuildFact({ icon: Icon, text }: { icon: LucideIcon; text: string | undefined }): ReactNode {
  return (
    text && (
      <span className="with-icon">
        <Icon />
        {text}
      </span>
    )
  );
}

interface OtherBuildProps {
  /** The words before the build, such as "Compared with". */
  label: string;
  id: string;
  builds: Explanation['builds'];
}

/** Links to a build that an explanation refers to, and says whose it was. */
export function OtherBuild({ label, id, builds }: OtherBuildProps): ReactNode {
  const build = Object.hasOwn(builds, id) ? builds[id] : undefined;
  const shortId = <code title={id}>{shortenBuildId(id)}</code>;
  return (
    <p className="row loose muted">
      <span>
        {label} {build ? <Link href={buildPageUrl(id)}>{shortId}</Link> : shortId}
        {!build && ', which has expired or is not visible to you'}
      </span>
      <BuildFact icon={User} text={build?.user} />
      <BuildFact icon={GitBranch} text={build?.branch} />
      <BuildFact icon={GitCommitHorizontal} text={build?.commit?.slice(0, 8)} />
      <BuildFact icon={Clock} text={build && formatDateTime(build.startedAt)} />
      <ScopeLink scope={build?.scope} />
    </p>
  );
}
