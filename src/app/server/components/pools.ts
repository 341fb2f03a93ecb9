import { addResultChecks, type InstanceCache } from '../../../cache/services/cache.ts';
import { createLookupCounter, withLookupCounting } from '../../../cache/services/lookups.ts';
import type { ActionCache } from '../../../cache/storage/action-cache.ts';
import {
  ActionLogs,
  createLocalLogSource,
  createRemoteLogSource,
  type LogStreamSource,
} from '../../../execution/scheduler/action-logs.ts';
import type { ExecutionPolicy } from '../../../execution/scheduler/deps.ts';
import { openSchedulerPool, type SchedulerPool } from '../../../execution/scheduler/pool.ts';
import {
  createDynamicRules,
  createStaticRules,
  OPEN_PROPERTY_RULES,
  type PropertyRules,
} from '../../../execution/scheduler/property-rules.ts';
import { EXECUTION_SCHEMA } from '../../../execution/scheduler/tables.ts';
import { SECOND } from '../../../lib/units.ts';
import { isAlias } from '../../../protocol/known-properties.ts';
import type { PlatformProperty } from '../../../protocol/platform.ts';
import type { ExecutionConfig, InstanceConfig } from '../../config/instances.ts';
import { mergeLimits } from '../../config/limits.ts';
import { ANY_INSTANCE } from '../../config/schema/names.ts';
import { deref } from '../../config/schema/tags.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import { createInstanceLookup } from '../by-instance.ts';
import { openBlobStore, openConfiguredActionCache } from './action-caches.ts';
import { openRemoteServer, openThreadDatabase } from './connections.ts';
import { openLogStreams } from './logs.ts';
import type { ComponentRegistry } from './registry.ts';
import { addScopes, openScopeAllowances } from './scopes.ts';

/**
 * The longest gap between updates on an operation stream. Proxies close a stream that is silent for a minute, and so
 * does Bazel with `--remote_execution_keepalive`.
 */
const QUIET_UPDATE_INTERVAL_MS = 15 * SECOND;
const DEFAULT_MAX_PAGE_SIZE = 1000;
const NO_ACTION_CACHE: ActionCache = { get: async () => undefined, put: async () => {} };

/**
 * Opens the scheduler pool of each instance that executes, and returns them by instance name. A pool is a job queue
 * with its workers. Instances that share a pool each admit actions by their own policy and limits, but the first
 * instance's timeouts expire jobs for them all.
 */
export async function openPools(
  registry: ComponentRegistry,
  { instances, flagLimits, ignoredProperties, fixedFleet, autoscaledPools }: ServerConfig,
): Promise<Map<string, SchedulerPool>> {
  const { clock, telemetry, teardown, stopping } = registry.context;
  const executing = instances.flatMap(({ name, logs, execution }) => (execution ? [{ name, logs, execution }] : []));
  const cacheByName = new Map<string, InstanceCache>();
  for (const { name, execution } of executing)
    cacheByName.set(name, await openSchedulerCache(registry, execution, name));
  const caches = createInstanceLookup(cacheByName, 'a scheduler');

  const streams = new Map<string, LogStreamSource | undefined>();
  for (const instance of executing) streams.set(instance.name, await openStreamSource(registry, instance));
  const findStreamSource = (name: string): LogStreamSource | undefined =>
    streams.get(streams.has(name) ? name : ANY_INSTANCE);
  const logs = teardown.use(new ActionLogs(findStreamSource, telemetry.log));

  const pools = new Map<string, SchedulerPool>();
  for (const { name, execution } of executing) {
    const db = await openThreadDatabase(registry, execution.scheduler, EXECUTION_SCHEMA);
    const limits = mergeLimits(registry.context.limits, execution.limits, flagLimits);
    const { pool } = execution;
    const deps = {
      pool,
      instanceNames: executing.filter((other) => other.execution.pool === pool).map((other) => other.name),
      fixedFleet,
      caches,
      allowances: await openScopeAllowances(registry),
      logs,
      policy: toExecutionPolicy(execution, ignoredProperties),
      limits,
      clock,
      log: telemetry.log,
      stopping,
    };
    // Only the first instance with this database and pool name opens the pool. The others get the same object.
    const { browserUrl } = execution;
    const options = {
      db,
      metrics: telemetry.metrics,
      autoscaledPools,
      runsMaintenance: registry.runsMaintenance,
      browserUrl,
    };
    const shared = await registry.getOrCreate(db, `pool ${pool}`, async () =>
      teardown.use(await openSchedulerPool(deps, options)),
    );
    // Each instance keeps its own policy and limits.
    pools.set(name, { ...shared, scheduler: { ...shared.scheduler, ...deps } });
  }
  return pools;
}

async function openSchedulerCache(
  registry: ComponentRegistry,
  { storage, actionCache }: ExecutionConfig,
  instance: string,
): Promise<InstanceCache> {
  const { limits, telemetry } = registry.context;
  const blobs = await openBlobStore(registry, storage, instance);
  if (!actionCache) return { blobs, actionCache: NO_ACTION_CACHE };
  // The checks validate a result when it is written, and serve it only while its outputs are in the CAS.
  const checked = addResultChecks(
    { blobs, actionCache: await openConfiguredActionCache(registry, actionCache, instance) },
    { limits, log: telemetry.log },
  );
  const scoped = await addScopes(registry, checked.actionCache);
  return { blobs, actionCache: withLookupCounting(scoped, createLookupCounter(telemetry.metrics, 'execute')) };
}

/** Opens what creates the stdout and stderr streams of an instance's actions, if it has a LogStream service to use. */
async function openStreamSource(
  registry: ComponentRegistry,
  { name, logs, execution }: InstanceConfig,
): Promise<LogStreamSource | undefined> {
  if (execution?.logServer) return createRemoteLogSource(await openRemoteServer(registry, execution.logServer, name));
  return logs?.service && createLocalLogSource(await openLogStreams(registry, logs), logs.service.prefix);
}

function toExecutionPolicy(execution: ExecutionConfig, ignoredProperties: readonly string[]): ExecutionPolicy {
  const {
    commands,
    discardsUnwatchedJobs,
    maxPageSize = DEFAULT_MAX_PAGE_SIZE,
    quietUpdateMs = QUIET_UPDATE_INTERVAL_MS,
  } = execution;
  return {
    properties: toPropertyRules(execution),
    unreadProperties: { ignored: ignoredProperties, aliases: listWildcardKeys(execution).filter(isAlias) },
    commands,
    discardsUnwatchedJobs,
    maxPageSize,
    quietUpdateMs: Math.min(quietUpdateMs, QUIET_UPDATE_INTERVAL_MS),
  };
}

function listWildcardKeys({ propertySet, propertyKeys }: ExecutionConfig): readonly string[] {
  const set = propertySet && deref(propertySet);
  if (set?.tag === 'open-property-set') return [];
  return set && 'wildcardPropertyKeys' in set ? set.wildcardPropertyKeys : propertyKeys.wildcard;
}

/** Returns the rules that say which platform properties an action may have, and which of them a worker must match. */
function toPropertyRules({ propertySet, propertyKeys }: ExecutionConfig): PropertyRules {
  const set = propertySet && deref(propertySet);
  switch (set?.tag) {
    case 'open-property-set':
      return OPEN_PROPERTY_RULES;
    case 'dynamic-property-set':
      return createDynamicRules({
        match: set.matchPropertyKeys,
        wildcard: set.wildcardPropertyKeys,
        unique: set.uniquePropertyKeys,
      });
    case 'static-property-set': {
      const toProperty = ([name = '', value = '']: string[]): PlatformProperty => [name, value];
      const labels = set.propertyLabels.map(({ label, properties }) => ({
        label,
        properties: properties.map(toProperty),
      }));
      return createStaticRules(labels, set.wildcardPropertyKeys);
    }
    default:
      return createDynamicRules({ ...propertyKeys, unique: [] });
  }
}
