import type { ComponentConfig, TagCatalog, TaggedConfig } from '../../../lib/yaml/components.ts';
import { ACTION_CACHE_TAGS } from './action-caches.ts';
import { CONNECTION_TAGS } from './connections.ts';
import { LISTENER_TAGS } from './listeners.ts';
import { LOG_STORAGE_TAGS } from './logs.ts';
import { PROPERTY_SET_TAGS, SCHEDULER_TAGS, TUNING_TAGS } from './schedulers.ts';
import { SERVICE_TAGS } from './services.ts';
import { STORAGE_TAGS } from './storages.ts';

/** Every YAML tag that a config may use, grouped under the headings of docs/config-reference.md. */
export const TAG_GROUPS = {
  Listeners: LISTENER_TAGS,
  Connections: CONNECTION_TAGS,
  Storages: STORAGE_TAGS,
  'Action caches': ACTION_CACHE_TAGS,
  'Log storages': LOG_STORAGE_TAGS,
  Schedulers: { ...SCHEDULER_TAGS, ...PROPERTY_SET_TAGS, ...TUNING_TAGS },
  Services: SERVICE_TAGS,
};

const NO_RABBITMQ = 'does not use RabbitMQ';

export const CONFIG_TAGS: TagCatalog = {
  tags: Object.assign({}, ...Object.values(TAG_GROUPS)),
  kinds: {
    channel: ['channel'],
    'SQL connection': ['sql-connection'],
    'Redis connection': ['redis-connection'],
    storage: Object.keys(STORAGE_TAGS),
    // Older files put the `!action-cache` service where an action cache belongs, and the other way round.
    'action cache': [...Object.keys(ACTION_CACHE_TAGS), 'action-cache'],
    service: [...Object.keys(SERVICE_TAGS), ...Object.keys(ACTION_CACHE_TAGS)],
    scheduler: Object.keys(SCHEDULER_TAGS),
    'property set': Object.keys(PROPERTY_SET_TAGS),
    'queue timeout': ['queue-timeout-thread'],
    assigner: ['priority-age-assigner'],
    'log storage': Object.keys(LOG_STORAGE_TAGS),
    limiter: ['limiter'],
  },
  // These are BuildGrid's tags for features that Kiln lacks. Each reason completes the sentence "Kiln ...".
  unsupported: {
    'gcs-storage': "has no Google Cloud Storage client; use !s3-storage with the bucket's S3 endpoint",
    'asset-client': 'does not pin blobs through an asset service',
    metering: 'does not meter usage',
    'metering-service-client': 'does not meter usage',
    'cohort-set': 'has no cohorts or quotas',
    'cohort-assigner': 'has no cohorts or quotas',
    'quota-service': 'has no cohorts or quotas',
    'assign-by-locality':
      'always prefers the worker that has the tool or inputs of a job, and needs no assigner for that',
    introspection: "does not serve BuildGrid's Introspection API",
    'rabbitmq-connection': NO_RABBITMQ,
    'operations-service': NO_RABBITMQ,
    'operations-sql-data-store': NO_RABBITMQ,
  },
};

type WithTag<Configs, Name> = Extract<Configs, { tag: Name }>;

export type StorageConfig = TaggedConfig<typeof STORAGE_TAGS>;
export type ServiceConfig = TaggedConfig<typeof SERVICE_TAGS> | TaggedConfig<typeof ACTION_CACHE_TAGS>;
export type ActionCacheConfig = TaggedConfig<typeof ACTION_CACHE_TAGS> | WithTag<ServiceConfig, 'action-cache'>;
export type SchedulerConfig = TaggedConfig<typeof SCHEDULER_TAGS>;

interface ConfigsByKind {
  channel: WithTag<TaggedConfig<typeof LISTENER_TAGS>, 'channel'>;
  'SQL connection': WithTag<TaggedConfig<typeof CONNECTION_TAGS>, 'sql-connection'>;
  'Redis connection': WithTag<TaggedConfig<typeof CONNECTION_TAGS>, 'redis-connection'>;
  storage: StorageConfig;
  'log storage': TaggedConfig<typeof LOG_STORAGE_TAGS>;
  limiter: WithTag<TaggedConfig<typeof LISTENER_TAGS>, 'limiter'>;
  'action cache': ActionCacheConfig;
  service: ServiceConfig;
  scheduler: SchedulerConfig;
  'property set': TaggedConfig<typeof PROPERTY_SET_TAGS>;
  'queue timeout': WithTag<TaggedConfig<typeof TUNING_TAGS>, 'queue-timeout-thread'>;
}

/**
 * Gives a reference to a component its full type. This is only a cast: the schema is recursive, so its fields cannot
 * name the types that are inferred from it, and a reference records only the kind of component.
 */
export function deref<Kind extends keyof ConfigsByKind>(reference: ComponentConfig<Kind>): ConfigsByKind[Kind] {
  return reference as ConfigsByKind[Kind];
}
