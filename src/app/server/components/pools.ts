import { type Cache, guardResults } from '../../../cache/services/cache.ts';
import { countingResults, tallyOf } from '../../../cache/services/lookups.ts';
import type { ActionCache } from '../../../cache/storage/action-cache.ts';
import { ActionLogs, ownStreams, remoteStreams, type StreamSource } from '../../../execution/scheduler/action-logs.ts';
import { jobMetrics } from '../../../execution/scheduler/job-metrics.ts';
import { openPool, type Pool } from '../../../execution/scheduler/pool.ts';
import {
  dynamicRules,
  OPEN_RULES,
  type PropertyRules,
  staticRules,
} from '../../../execution/scheduler/property-rules.ts';
import { reportQueue } from '../../../execution/scheduler/queue-metrics.ts';
import type { ExecutionPolicy } from '../../../execution/scheduler/scheduler.ts';
import { EXECUTION_SCHEMA, type ExecutionTables } from '../../../execution/scheduler/tables.ts';
import { SECOND } from '../../../lib/units.ts';
import type { Property } from '../../../protocol/platform.ts';
import type { ExecutionConfig, InstanceConfig } from '../../config/instances.ts';
import { type Limits, overriding } from '../../config/limits.ts';
import { ANY_INSTANCE } from '../../config/schema/names.ts';
import { follow } from '../../config/schema/vocabulary.ts';
import { byInstance } from '../by-instance.ts';
import { actionCacheOf, blobsOf } from './action-caches.ts';
import { remoteOf, tablesOf } from './connections.ts';
import { logsOf } from './logs.ts';
import type { Workshop } from './workshop.ts';

/** Proxies close a stream that is silent for a minute, and so does Bazel with `--remote_execution_keepalive`. */
const QUIET_UPDATE_INTERVAL = 15 * SECOND;
const MAX_PAGE_SIZE = 1000;
const NO_RESULTS: ActionCache = { get: async () => undefined, put: async () => {} };

/** Pools by instance. Instances that share one each admit by their own rules, and expire by the first's. */
export async function poolsOf(
  shop: Workshop,
  instances: readonly InstanceConfig[],
  forcedLimits: Partial<Limits>,
): Promise<Map<string, Pool>> {
  const { clock, telemetry, teardown, stopping } = shop.site;
  const executing = instances.flatMap(({ name, logs, execution }) => (execution ? [{ name, logs, execution }] : []));
  const cacheByName = new Map<string, Cache>();
  for (const { name, execution } of executing) cacheByName.set(name, await cacheOf(shop, execution, name));
  const caches = byInstance(cacheByName, 'a scheduler');

  const streams = new Map<string, StreamSource | undefined>();
  for (const instance of executing) streams.set(instance.name, await streamSourceOf(shop, instance));
  const streamsOf = (name: string): StreamSource | undefined => streams.get(streams.has(name) ? name : ANY_INSTANCE);
  const logs = teardown.use(new ActionLogs(streamsOf, telemetry.log));
  const metrics = jobMetrics(telemetry.metrics);

  const pools = new Map<string, Pool>();
  for (const { name, execution } of executing) {
    const db = await tablesOf<ExecutionTables>(shop, execution.scheduler, EXECUTION_SCHEMA);
    const limits = overriding(shop.site.limits, execution.limits, forcedLimits);
    const { pool } = execution;
    const scheduler = {
      db,
      pool,
      members: executing.filter((other) => other.execution.pool === pool).map((other) => other.name),
      caches,
      logs,
      metrics,
      policy: policyOf(execution),
      limits,
      clock,
      log: telemetry.log,
      stopping,
    };
    const shared = await shop.once(db, `pool ${pool}`, async () => {
      reportQueue(scheduler, telemetry.metrics);
      return teardown.use(await openPool(scheduler));
    });
    pools.set(name, { ...shared, scheduler });
  }
  return pools;
}

async function cacheOf(shop: Workshop, { storage, actionCache }: ExecutionConfig, instance: string): Promise<Cache> {
  const { limits, telemetry } = shop.site;
  const blobs = await blobsOf(shop, storage, instance);
  if (!actionCache) return { blobs, actionCache: NO_RESULTS };
  const guarded = guardResults(
    { blobs, actionCache: await actionCacheOf(shop, actionCache, instance) },
    { limits, log: telemetry.log },
  );
  return { blobs, actionCache: countingResults(guarded.actionCache, tallyOf(telemetry.metrics, 'execute')) };
}

async function streamSourceOf(
  shop: Workshop,
  { name, logs, execution }: InstanceConfig,
): Promise<StreamSource | undefined> {
  if (execution?.logServer) return remoteStreams(await remoteOf(shop, execution.logServer, name));
  return logs?.service && ownStreams(await logsOf(shop, logs), logs.service.prefix);
}

function policyOf(execution: ExecutionConfig): ExecutionPolicy {
  const { commands, browserUrl, maxPageSize = MAX_PAGE_SIZE, quietUpdateMs = QUIET_UPDATE_INTERVAL } = execution;
  return {
    properties: rulesOf(execution),
    commands,
    browserUrl,
    maxPageSize,
    quietUpdateMs: Math.min(quietUpdateMs, QUIET_UPDATE_INTERVAL),
  };
}

function rulesOf({ propertySet, propertyKeys }: ExecutionConfig): PropertyRules {
  const set = propertySet && follow(propertySet);
  switch (set?.tag) {
    case 'open-property-set':
      return OPEN_RULES;
    case 'dynamic-property-set':
      return dynamicRules({
        match: set.matchPropertyKeys,
        wildcard: set.wildcardPropertyKeys,
        unique: set.uniquePropertyKeys,
      });
    case 'static-property-set': {
      const toProperty = ([name = '', value = '']: string[]): Property => [name, value];
      const labels = set.propertyLabels.map(({ label, properties }) => ({
        label,
        properties: properties.map(toProperty),
      }));
      return staticRules(labels, set.wildcardPropertyKeys);
    }
    default:
      return dynamicRules({ ...propertyKeys, unique: [] });
  }
}
