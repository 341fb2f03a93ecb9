import { quote } from '../../lib/errors.ts';
import { type Part, partsWithin } from '../../lib/yaml/parts.ts';
import type { Limits } from './limits.ts';
import { ANY_INSTANCE } from './schema/names.ts';
import type { ENDPOINTS } from './schema/services.ts';
import { type ActionCachePart, follow, type SchedulerPart, type ServicePart } from './schema/vocabulary.ts';

type Service<Name> = Extract<ServicePart, { tag: Name }>;
type Scheduled = Service<'execution' | 'bots' | 'bots-service'>;
type Scheduling = Pick<Scheduled, Exclude<keyof Scheduled & keyof SchedulerPart, 'tag'>>;

/** What one instance serves. */
export interface InstanceConfig {
  readonly name: string;
  readonly cas?: Service<'cas'>;
  readonly byteStream?: Service<'bytestream'>;
  readonly actionCache?: ActionCachePart;
  readonly references?: Service<'reference-cache'>;
  readonly assets?: Service<'remote-asset'>;
  readonly logs?: LogsConfig;
  readonly execution?: ExecutionConfig;
}

export interface LogsConfig {
  /** Without one, memory. */
  readonly storage: Part<'log storage'> | undefined;
  /** Without it, the instance only reads and writes streams that another server makes. */
  readonly service: Service<'logstream'> | undefined;
}

/** A scheduler and the services on it, with the keys of every generation gathered. */
export interface ExecutionConfig {
  readonly endpoints: ReadonlySet<(typeof ENDPOINTS)[number]>;
  /** Says where the queue is. Without one of its own, it is the `!execution` itself, and the queue is temporary. */
  readonly scheduler: SchedulerPart | Scheduled;
  readonly pool: string;
  readonly storage: Part<'storage'>;
  readonly actionCache: Part<'action cache'> | undefined;
  readonly logServer: Scheduling['logstream'];
  readonly propertySet: Part<'property set'> | undefined;
  readonly propertyKeys: { readonly match: readonly string[]; readonly wildcard: readonly string[] };
  readonly browserUrl: string | undefined;
  readonly commands: readonly string[];
  readonly maxPageSize: number | undefined;
  readonly quietUpdateMs: number | undefined;
  readonly limits: { readonly [Key in keyof Limits]?: number | undefined };
}

export type ComplainAbout = (part: Part, message: string) => void;

export function describeInstance(
  name: string,
  services: readonly ServicePart[],
  complain: ComplainAbout,
): InstanceConfig {
  const only = <Found extends ServicePart>(is: (service: ServicePart) => boolean): Found | undefined => {
    const [first, second] = new Set(services.filter(is));
    if (second) complain(second, `the instance ${quote(name)} has this service already`);
    return first as Found | undefined;
  };
  for (const part of name === ANY_INSTANCE ? partsWithin(services) : []) {
    if (followsCaller(part)) complain(part, `instance-name is required under the instance '${ANY_INSTANCE}'`);
  }
  const main = only<Service<'execution'>>(({ tag }) => tag === 'execution');
  const bots = services.filter((service) => service.tag === 'bots' || service.tag === 'bots-service');
  const [cas, byteStream] = [
    only<Service<'cas'>>(({ tag }) => tag === 'cas'),
    only<Service<'bytestream'>>(({ tag }) => tag === 'bytestream'),
  ];
  const [actionCache, assets] = [
    outermostCache(services, complain),
    only<Service<'remote-asset'>>(({ tag }) => tag === 'remote-asset'),
  ];
  if (assets && !(cas && actionCache))
    complain(assets, 'a !remote-asset needs a !cas and an !action-cache in its instance');
  return {
    name,
    cas,
    byteStream,
    actionCache,
    references: only(({ tag }) => tag === 'reference-cache'),
    assets,
    logs: describeLogs(
      only(({ tag }) => tag === 'logstream'),
      byteStream,
      complain,
    ),
    execution: describeExecution(name, main, bots, complain),
  };
}

function describeLogs(
  service: Service<'logstream'> | undefined,
  byteStream: Service<'bytestream'> | undefined,
  complain: ComplainAbout,
): LogsConfig | undefined {
  const [storage, another] = new Set([service?.streamStorage ?? [], byteStream?.streamStorage ?? []].flat());
  if (service && another)
    complain(service, "an instance's !logstream and !bytestream must have the same stream-storage");
  return service || storage ? { storage, service } : undefined;
}

/** Whether a part calls another server in whichever instance it is itself called in. */
export function followsCaller(part: Part): boolean {
  return part.tag.startsWith('remote-') && 'instanceName' in part && part.instanceName === undefined;
}

/** Older files list a cache and the one that wraps it side by side. */
function outermostCache(services: readonly ServicePart[], complain: ComplainAbout): ActionCachePart | undefined {
  const caches = [...new Set(services)].filter((service): service is ActionCachePart =>
    service.tag.endsWith('action-cache'),
  );
  const [first, second] = caches.filter(
    (cache) => !caches.some((other) => other !== cache && partsWithin(other).has(cache)),
  );
  if (second) complain(second, 'this instance has an action cache already');
  return first;
}

function describeExecution(
  name: string,
  main: Service<'execution'> | undefined,
  bots: readonly Scheduled[],
  complain: ComplainAbout,
): ExecutionConfig | undefined {
  const services = [...(main ? [main] : []), ...bots];
  const [first] = services;
  if (!first) return undefined;
  const references = new Set(services.flatMap((service) => service.scheduler ?? service.dataStore ?? []));
  const [scheduler, another] = [...references].map(follow);
  if (another) complain(services.at(-1) ?? first, "an instance's !execution and !bots must have the same scheduler");
  const sources: (Scheduling | undefined)[] = [...services, scheduler];
  const given = <Key extends keyof Scheduling>(key: Key): Scheduling[Key] | undefined =>
    sources.find((part) => part?.[key] !== undefined)?.[key];

  const storage = given('storage');
  if (!storage) return void complain(first, 'storage is required, here or on the scheduler: a storage');
  const pools = scheduler?.instancePools.filter((pool) => pool.includes(name)) ?? [];
  if (scheduler && pools.length > 1) complain(scheduler, `the instance ${quote(name)} is in more than one pool`);
  const timeout = scheduler?.queueTimeoutConfigs
    .map(follow)
    .find(({ instanceNames }) => instanceNames?.includes(name) ?? true);
  return {
    endpoints: new Set([...(main?.endpoints ?? []), ...(bots.length > 0 ? ['bots' as const] : [])]),
    scheduler: scheduler ?? first,
    pool: pools[0]?.[0] ?? name,
    storage,
    actionCache: given('actionCache'),
    logServer: given('logstream'),
    propertySet: propertySetOf(name, scheduler?.propertySet),
    propertyKeys: { match: given('propertyKeys') ?? [], wildcard: given('wildcardPropertyKeys') ?? [] },
    browserUrl: given('actionBrowserUrl')?.replace(/\/+$/, ''),
    commands: main?.commandAllowlist ?? [],
    maxPageSize: main?.maxListOperationsPageSize ?? main?.maxListOperationPageSize,
    quietUpdateMs: main?.operationStreamKeepaliveTimeout,
    limits: {
      actionTimeout: given('maxExecutionTimeout'),
      sessionTimeout: given('botSessionKeepaliveTimeout'),
      attempts: scheduler?.maxJobAttempts,
      queueLength: scheduler?.maxQueueSize,
      queueTimeout: timeout?.jobMaxAge ?? scheduler?.queueTimeoutJobMaxAge,
      operationRetention: scheduler?.prunerJobMaxAge,
    },
  };
}

function propertySetOf(name: string, reference: Part<'property set'> | undefined): Part<'property set'> | undefined {
  const set = reference && follow(reference);
  if (set?.tag !== 'instanced-property-set') return reference;
  return propertySetOf(name, set.sets.find(({ instances }) => instances.includes(name))?.set);
}
