import { quote } from '../../lib/errors.ts';
import { type ComponentConfig, collectComponents } from '../../lib/yaml/components.ts';
import type { Limits } from './limits.ts';
import { ANY_INSTANCE } from './schema/names.ts';
import type { EXECUTION_ENDPOINTS } from './schema/services.ts';
import { type ActionCacheConfig, deref, type SchedulerConfig, type ServiceConfig } from './schema/tags.ts';

type ServiceWithTag<Name> = Extract<ServiceConfig, { tag: Name }>;
type SchedulerService = ServiceWithTag<'execution' | 'bots' | 'bots-service'>;
type SchedulingKeys = Pick<SchedulerService, Exclude<keyof SchedulerService & keyof SchedulerConfig, 'tag'>>;

/** What one instance serves. */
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
  /** Without one, memory. */
  readonly storage: ComponentConfig<'log storage'> | undefined;
  /** Without it, the instance only reads and writes streams that another server makes. */
  readonly service: ServiceWithTag<'logstream'> | undefined;
}

/** A scheduler and the services on it, with the keys of every generation gathered. */
export interface ExecutionConfig {
  readonly endpoints: ReadonlySet<(typeof EXECUTION_ENDPOINTS)[number]>;
  /** Says where the queue is. Without one of its own, it is the `!execution` itself, and the queue is temporary. */
  readonly scheduler: SchedulerConfig | SchedulerService;
  readonly pool: string;
  readonly storage: ComponentConfig<'storage'>;
  readonly actionCache: ComponentConfig<'action cache'> | undefined;
  readonly logServer: SchedulingKeys['logstream'];
  readonly propertySet: ComponentConfig<'property set'> | undefined;
  readonly propertyKeys: { readonly match: readonly string[]; readonly wildcard: readonly string[] };
  readonly browserUrl: string | undefined;
  readonly commands: readonly string[];
  readonly maxPageSize: number | undefined;
  readonly quietUpdateMs: number | undefined;
  readonly limits: { readonly [Key in keyof Limits]?: number | undefined };
}

export type ReportComponentProblem = (component: ComponentConfig, message: string) => void;

export function resolveInstance(
  name: string,
  services: readonly ServiceConfig[],
  report: ReportComponentProblem,
): InstanceConfig {
  const findOnly = <Found extends ServiceConfig>(matches: (service: ServiceConfig) => boolean): Found | undefined => {
    const [first, second] = new Set(services.filter(matches));
    if (second) report(second, `the instance ${quote(name)} has this service already`);
    return first as Found | undefined;
  };
  for (const component of name === ANY_INSTANCE ? collectComponents(services) : []) {
    if (usesCallerInstance(component))
      report(component, `instance-name is required under the instance '${ANY_INSTANCE}'`);
  }
  const executionService = findOnly<ServiceWithTag<'execution'>>(({ tag }) => tag === 'execution');
  const bots = services.filter((service) => service.tag === 'bots' || service.tag === 'bots-service');
  const [cas, byteStream] = [
    findOnly<ServiceWithTag<'cas'>>(({ tag }) => tag === 'cas'),
    findOnly<ServiceWithTag<'bytestream'>>(({ tag }) => tag === 'bytestream'),
  ];
  const [actionCache, assets] = [
    findOutermostCache(services, report),
    findOnly<ServiceWithTag<'remote-asset'>>(({ tag }) => tag === 'remote-asset'),
  ];
  if (assets && !(cas && actionCache))
    report(assets, 'a !remote-asset needs a !cas and an !action-cache in its instance');
  return {
    name,
    cas,
    byteStream,
    actionCache,
    references: findOnly(({ tag }) => tag === 'reference-cache'),
    assets,
    logs: resolveLogs(
      findOnly(({ tag }) => tag === 'logstream'),
      byteStream,
      report,
    ),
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

/** Whether a part calls another server in whichever instance it is itself called in. */
export function usesCallerInstance(component: ComponentConfig): boolean {
  return component.tag.startsWith('remote-') && 'instanceName' in component && component.instanceName === undefined;
}

/** Older files list a cache and the one that wraps it side by side. */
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
  if (second) report(second, 'this instance has an action cache already');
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
  const references = new Set(services.flatMap((service) => service.scheduler ?? service.dataStore ?? []));
  const [scheduler, another] = [...references].map(deref);
  if (another) report(services.at(-1) ?? first, "an instance's !execution and !bots must have the same scheduler");
  const sources: (SchedulingKeys | undefined)[] = [...services, scheduler];
  const findValue = <Key extends keyof SchedulingKeys>(key: Key): SchedulingKeys[Key] | undefined =>
    sources.find((component) => component?.[key] !== undefined)?.[key];

  const storage = findValue('storage');
  if (!storage) return void report(first, 'storage is required, here or on the scheduler: a storage');
  const pools = scheduler?.instancePools.filter((pool) => pool.includes(name)) ?? [];
  if (scheduler && pools.length > 1) report(scheduler, `the instance ${quote(name)} is in more than one pool`);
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

function resolvePropertySet(
  name: string,
  reference: ComponentConfig<'property set'> | undefined,
): ComponentConfig<'property set'> | undefined {
  const set = reference && deref(reference);
  if (set?.tag !== 'instanced-property-set') return reference;
  return resolvePropertySet(name, set.sets.find(({ instances }) => instances.includes(name))?.set);
}
