import type { Builds } from '../../builds/builds.ts';
import type { Purges } from '../../builds/purges.ts';
import type { InstanceCache } from '../../cache/services/cache.ts';
import type { LogStreams } from '../../execution/logstream/log-streams.ts';
import type { SchedulerDeps } from '../../execution/scheduler/deps.ts';
import type { StoreView } from './views.ts';

/** What the web UI may look at in one instance. */
export interface InstanceComponents extends Partial<InstanceCache> {
  readonly scheduler?: SchedulerDeps;
  readonly logs?: LogStreams;
}

/** What the routes of the web UI stand on. */
export interface WebDeps {
  readonly builds: Builds;
  readonly purges: Purges;
  readonly getInstance: (instance: string) => InstanceComponents;
  /** One for each pool. */
  readonly schedulers: readonly SchedulerDeps[];
  readonly stores: () => Promise<StoreView[]>;
  readonly cacheRetentionMs: number;
  readonly takesCredentials: boolean;
  readonly bazelrc: () => string[];
}
