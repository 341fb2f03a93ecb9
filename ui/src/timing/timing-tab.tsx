import type { ReactNode } from 'react';
import { Callout } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { WithFlags } from '../components/with-flags.tsx';
import type { BuildDetail } from '../views.ts';
import { CriticalPathCard, MnemonicsCard, SlowestActionsCard } from './action-cards.tsx';
import { FindingsCard } from './findings.tsx';
import { PhasesCard } from './phases.tsx';
import { ThreadsCard } from './threads.tsx';
import { TimeSplitCard } from './time-split.tsx';
import { useTiming } from './use-timing.ts';

/** Answers why a build was slow: first in words, and then with the figures behind them. */
export function TimingTab({ build }: { build: BuildDetail }): ReactNode {
  return (
    <QueryBoundary query={useTiming(build)}>
      {(timing) => (
        <>
          {timing.problem && (
            <Callout tone={timing.profileStatus === 'unusable' ? 'warn' : 'info'}>
              <WithFlags text={timing.problem} /> This page shows what is known without it.
            </Callout>
          )}
          <FindingsCard build={build} timing={timing} />
          {timing.criticalPath && <CriticalPathCard build={build} timing={timing} path={timing.criticalPath} />}
          <div className="columns timing-columns">
            <PhasesCard facts={build.facts} timing={timing} />
            <TimeSplitCard timing={timing} />
          </div>
          {timing.total.count > 0 && (
            <>
              <SlowestActionsCard build={build} timing={timing} />
              <MnemonicsCard timing={timing} />
            </>
          )}
          {timing.profile && <ThreadsCard build={build.id} timing={timing} />}
        </>
      )}
    </QueryBoundary>
  );
}
