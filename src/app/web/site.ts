import type { Builds } from '../../builds/builds.ts';
import type { Purges } from '../../builds/purges.ts';
import type { Cache } from '../../cache/services/cache.ts';
import type { Logs } from '../../execution/logstream/logs.ts';
import type { Scheduler } from '../../execution/scheduler/scheduler.ts';
import type { StoreView } from './views.ts';

/** What the web UI may look at in one instance. */
export interface InstanceParts extends Partial<Cache> {
  readonly scheduler?: Scheduler;
  readonly logs?: Logs;
}

/** What the routes of the web UI stand on. */
export interface Site {
  readonly builds: Builds;
  readonly purges: Purges;
  readonly partsOf: (instance: string) => InstanceParts;
  /** One for each pool. */
  readonly schedulers: readonly Scheduler[];
  readonly stores: () => Promise<StoreView[]>;
  readonly cacheRetentionMs: number;
  readonly takesCredentials: boolean;
  readonly bazelrc: () => string[];
}
