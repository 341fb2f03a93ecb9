import { quote } from '../../lib/errors.ts';
import { type ComponentConfig, collectComponents } from '../../lib/yaml/components.ts';
import type { Limits } from './limits.ts';
import { ANY_INSTANCE } from './schema/names.ts';
import type { EXECUTION_ENDPOINTS } from './schema/services.ts';
import { type ActionCacheConfig, deref, type SchedulerConfig, type ServiceConfig } from './schema/tags.ts';

/*
 * Resolves an instance's list of services into an `InstanceConfig`. BuildGrid's versions put the same setting in
 * different places, and this module hides those differences from the server.
 */

type ServiceWithTag<Name> = Extract<ServiceConfig, { tag: Name }>;
type SchedulerService = ServiceWithTag<'execution' | 'bots' | 'bots-service'>;
/** The keys that may be set on either the service or its scheduler: those that both types have. */
type SchedulingKeys = Pick<SchedulerService, Exclude<keyof SchedulerService & keyof SchedulerConfig, 'tag'>>;

/** The services that one instance offers. */
export interface InstanceConfig {
  readonly name: string;
  readonly cas?: ServiceWithTag<'cas'>;
  readonly byteStream?: ServiceWithTag<'bytestream'>;
  readonly actionCache?: ActionCacheConfig;
  readonly references?: ServiceWithTag<'reference-cache'>;
  readonly assets?: ServiceWithTag<'remote-asset'>;
  readonly logs?: LogsConfig;
  readonly execution?: ExecutionConfig;
}

export interface LogsConfig {
  /** If this is undefined, log streams are kept in memory. */
  readonly storage: ComponentConfig<'log storage'> | undefined;
  /** If this is undefined, the instance only reads and writes streams that another server creates. */
  readonly service: ServiceWithTag<'logstream'> | undefined;
}

/** The merged settings of an instance's `!execution`, its `!bots` and their scheduler. */
export interface ExecutionConfig {
  /** Which of the Execution, Operations and Bots gRPC services the instance serves. */
  readonly endpoints: ReadonlySet<(typeof EXECUTION_ENDPOINTS)[number]>;
  /** Names the queue's database. With no scheduler in the file, this is the service, and the database is temporary. */
  readonly scheduler: SchedulerConfig | SchedulerService;
  /**
   * Names the group of instances that share this one's queue and workers. It is the first instance name in this
   * instance's `instance-pools` entry, or else its own name.
   */
  readonly pool: string;
  readonly storage: ComponentConfig<'storage'>;
  readonly actionCache: ComponentConfig<'action cache'> | undefined;
  /** Another server's LogStream service, to use for the output of actions. */
  readonly logServer: SchedulingKeys['logstream'];
  readonly propertySet: ComponentConfig<'property set'> | undefined;
  /** With no `propertySet`, a worker must offer the `match` platform properties, and need not offer `wildcard` ones. */
  readonly propertyKeys: { readonly match: readonly string[]; readonly wildcard: readonly string[] };
  /** The URL of an action browser, to which each response's message links. */
  readonly browserUrl: string | undefined;
  /** Whether every operation is cancelled when its caller stops waiting, and not only those of build tools. */
  readonly discardsUnwatchedJobs: boolean;
  /** The programs that an action may start. An empty list allows all. */
  readonly commands: readonly string[];
  /** The most operations in a page of ListOperations. */
  readonly maxPageSize: number | undefined;
  /** The interval between keepalive updates on an idle operation stream. */
  readonly quietUpdateMs: number | undefined;
  /** The limits that the scheduler's own keys override. */
  readonly limits: { readonly [Key in keyof Limits]?: number | undefined };
}

/** Reports an error at a component's position in the file. */
export type ReportComponentProblem = (component: ComponentConfig, message: string) => void;

export function resolveInstance(
  name: string,
  services: readonly ServiceConfig[],
  report: ReportComponentProblem,
): InstanceConfig {
  const findOnly = <Tag extends ServiceConfig['tag']>(tag: Tag): ServiceWithTag<Tag> | undefined => {
    // The sets in this file drop repeats, so that one component that is referred to twice is not a conflict.
    const [first, second] = new Set(services.filter((service) => service.tag === tag));
    if (second) report(second, `the instance ${quote(name)} already has a !${tag}; remove one of them`);
    return first as ServiceWithTag<Tag> | undefined;
  };
  // The instance `*` serves any name, so it has no single name to forward to another server.
  for (const component of name === ANY_INSTANCE ? collectComponents(services) : []) {
    if (usesCallerInstance(component))
      report(component, `instance-name is required under the instance '${ANY_INSTANCE}'`);
  }
  const executionService = findOnly('execution');
  const bots = services.filter((service) => service.tag === 'bots' || service.tag === 'bots-service');
  const cas = findOnly('cas');
  const byteStream = findOnly('bytestream');
  const actionCache = findOutermostCache(services, report);
  const assets = findOnly('remote-asset');
  if (assets && !(cas && actionCache))
    report(assets, 'a !remote-asset needs a !cas and an !action-cache in its instance');
  return {
    name,
    cas,
    byteStream,
    actionCache,
    references: findOnly('reference-cache'),
    assets,
    logs: resolveLogs(findOnly('logstream'), byteStream, report),
    execution: resolveExecution(name, executionService, bots, report),
  };
}

function resolveLogs(
  service: ServiceWithTag<'logstream'> | undefined,
  byteStream: ServiceWithTag<'bytestream'> | undefined,
  report: ReportComponentProblem,
): LogsConfig | undefined {
  const [storage, another] = new Set([service?.streamStorage ?? [], byteStream?.streamStorage ?? []].flat());
  if (service && another) report(service, "an instance's !logstream and !bytestream must have the same stream-storage");
  return service || storage ? { storage, service } : undefined;
}

/** Whether a component is a client of another server with no `instance-name`, and so forwards its caller's. */
export function usesCallerInstance(component: ComponentConfig): boolean {
  return component.tag.startsWith('remote-') && 'instanceName' in component && component.instanceName === undefined;
}

/** Finds the action cache that no other one wraps. Older files list both a cache and its wrapper as services. */
function findOutermostCache(
  services: readonly ServiceConfig[],
  report: ReportComponentProblem,
): ActionCacheConfig | undefined {
  const caches = [...new Set(services)].filter((service): service is ActionCacheConfig =>
    service.tag.endsWith('action-cache'),
  );
  const [first, second] = caches.filter(
    (cache) => !caches.some((other) => other !== cache && collectComponents(other).has(cache)),
  );
  if (second) report(second, 'this instance already has an action cache; remove one of them');
  return first;
}

function resolveExecution(
  name: string,
  executionService: ServiceWithTag<'execution'> | undefined,
  bots: readonly SchedulerService[],
  report: ReportComponentProblem,
): ExecutionConfig | undefined {
  const services = [...(executionService ? [executionService] : []), ...bots];
  const [first] = services;
  if (!first) return undefined;
  // `data-store` is the older name of the key `scheduler`.
  const references = new Set(services.flatMap((service) => service.scheduler ?? service.dataStore ?? []));
  const [scheduler, another] = [...references].map(deref);
  if (another) report(services.at(-1) ?? first, "an instance's !execution and !bots must have the same scheduler");
  const sources: (SchedulingKeys | undefined)[] = [...services, scheduler];
  const findValue = <Key extends keyof SchedulingKeys>(key: Key): SchedulingKeys[Key] | undefined =>
    sources.find((component) => component?.[key] !== undefined)?.[key];

  const storage = findValue('storage');
  if (!storage) {
    report(first, 'storage is required, either here or on the scheduler');
    return undefined;
  }
  const pools = scheduler?.instancePools.filter((pool) => pool.includes(name)) ?? [];
  if (scheduler && pools.length > 1) {
    report(scheduler, `the instance ${quote(name)} is in more than one pool; list it once in instance-pools`);
  }
  // An entry with no `instance-names` covers every instance.
  const timeout = scheduler?.queueTimeoutConfigs
    .map(deref)
    .find(({ instanceNames }) => instanceNames?.includes(name) ?? true);
  return {
    endpoints: new Set([...(executionService?.endpoints ?? []), ...(bots.length > 0 ? ['bots' as const] : [])]),
    scheduler: scheduler ?? first,
    pool: pools[0]?.[0] ?? name,
    storage,
    actionCache: findValue('actionCache'),
    logServer: findValue('logstream'),
    propertySet: resolvePropertySet(name, scheduler?.propertySet),
    propertyKeys: { match: findValue('propertyKeys') ?? [], wildcard: findValue('wildcardPropertyKeys') ?? [] },
    browserUrl: findValue('actionBrowserUrl')?.replace(/\/+$/, ''),
    discardsUnwatchedJobs: findValue('discardUnwatchedJobs') ?? false,
    commands: executionService?.commandAllowlist ?? [],
    maxPageSize: executionService?.maxListOperationsPageSize ?? executionService?.maxListOperationPageSize,
    quietUpdateMs: executionService?.operationStreamKeepaliveTimeout,
    limits: {
      actionTimeout: findValue('maxExecutionTimeout'),
      sessionTimeout: findValue('botSessionKeepaliveTimeout'),
      attempts: scheduler?.maxJobAttempts,
      queueLength: scheduler?.maxQueueSize,
      queueTimeout: timeout?.jobMaxAge ?? scheduler?.queueTimeoutJobMaxAge,
      operationRetention: scheduler?.prunerJobMaxAge,
    },
  };
}

/** Follows any `!instanced-property-set` to the property set for the instance `name`. */
function resolvePropertySet(
  name: string,
  reference: ComponentConfig<'property set'> | undefined,
): ComponentConfig<'property set'> | undefined {
  const set = reference && deref(reference);
  if (set?.tag !== 'instanced-property-set') return reference;
  return resolvePropertySet(name, set.sets.find(({ instances }) => instances.includes(name))?.set);
}
