import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { Card } from '../components/layout.tsx';
import { formatElapsed } from '../format.ts';
import { buildPageUrl } from '../urls.ts';
import type { BuildDetail } from '../views.ts';
import { Finding } from './findings.tsx';
import { useTiming } from './use-timing.ts';

/** A finding is worth a place on the Overview if it may cost this much time, and this share of the build's. */
const MIN_COST_MS = 3000;
const MIN_SHARE = 0.15;

/** Shows the costliest finding about a finished build's time, if it matters. */
export function TopFindingCard({ build }: { build: BuildDetail }): ReactNode {
  return build.state !== 'running' && build.durationMs >= MIN_COST_MS && <LoadedTopFinding build={build} />;
}

function LoadedTopFinding({ build }: { build: BuildDetail }): ReactNode {
  const { data } = useTiming(build);
  const [finding, ...others] = data?.findings ?? [];
  if (!data || !finding || finding.costMs < Math.max(MIN_COST_MS, MIN_SHARE * data.elapsedMs)) return null;
  // The findings are about to change, because the profile is on its way.
  if (data.profileStatus === 'pending') return null;
  const link = (
    <Link href={buildPageUrl(build.id, { tab: 'timing' })}>{others.length > 0 ? 'More findings' : 'All figures'}</Link>
  );
  return (
    <Card title={`Why it took ${formatElapsed(data.elapsedMs)}`} tools={link}>
      <Finding build={build.id} finding={finding} elapsedMs={data.elapsedMs} />
    </Card>
  );
}
