import { createDiskCheck } from '../../../cache/storage/backends/disk-check.ts';
import type { S3CheckOptions } from '../../../cache/storage/backends/s3-check.ts';
import { BLOBS_SCHEMA } from '../../../cache/storage/backends/sql.ts';
import { INDEX_SCHEMA } from '../../../cache/storage/index/sql-index.ts';
import { formatKeyDirectory } from '../../../cache/storage/object-names.ts';
import type { BackendNeeds } from '../../../lib/health/backend-check.ts';
import type { BackendPlan, BackendRequirement } from '../../../lib/health/backend-monitor.ts';
import { type ComponentConfig, collectComponents } from '../../../lib/yaml/components.ts';
import type { InstanceConfig } from '../../config/instances.ts';
import { parseSqlitePath, type RemoteSettings, type S3Settings } from '../../config/schema/connections.ts';
import { type ActionCacheConfig, deref } from '../../config/schema/tags.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import {
  getSqlSettings,
  openComponentDatabase,
  openRedisConnection,
  openRemoteServer,
  openS3Buckets,
} from '../components/connections.ts';
import type { ComponentRegistry } from '../components/registry.ts';
import { listTableOwners, type TableOwner } from '../components/schemas.ts';
import { BackendList } from './backend-list.ts';
import {
  identifyDatabase,
  identifyDisk,
  identifyRedis,
  identifyRemote,
  identifyS3,
  type RedisUserConfig,
} from './names.ts';
import { createRedisCheck } from './redis-check.ts';
import { createRemoteCheck } from './remote-check.ts';
import { createPostgresCheck, createSqliteCheck } from './sql-check.ts';

/** How a component is used: what is done with it, and the instance name that a remote component forwards. */
interface Usage extends BackendNeeds {
  readonly instance: string;
}

const WRITES: BackendNeeds = { writes: true, deletes: false };
const REDIS_SCRIPT_USERS = ['!redis-index', '!redis-storage', '!redis-logstream-storage'];
const NOTHING: BackendRequirement = () => true;
const allOf =
  (...parts: BackendRequirement[]): BackendRequirement =>
  (isUsable) =>
    parts.every((part) => part(isUsable));
const anyOf =
  (...parts: BackendRequirement[]): BackendRequirement =>
  (isUsable) =>
    parts.some((part) => part(isUsable));
/** A backend that a layer bypasses is checked, but not required. */
const bypassable = (_: BackendRequirement): BackendRequirement => NOTHING;

/**
 * Lists the backends that a config uses, each with a check of what is needed of it, and says which of them a server
 * cannot do without. `mayBeNew` is for checking a config whose server has not created its directories and tables.
 */
export function planBackendChecks(
  registry: ComponentRegistry,
  config: Pick<ServerConfig, 'instances' | 'cleanup' | 'authorization' | 'builds'>,
  { mayBeNew = false } = {},
): BackendPlan {
  const { instances, cleanup, builds } = config;
  const planner = new Planner(registry, mayBeNew);
  // The databases of storages are added with their storages, which may be bypassable. The server's own SQLite files
  // are left out, because it does not start unless it can write to them.
  const databases = listTableOwners([...collectComponents(instances)], config).filter(
    (owner) =>
      ![BLOBS_SCHEMA, INDEX_SCHEMA].includes(owner.schema) &&
      getSqlSettings(owner.config).connectionString?.startsWith('postgresql:'),
  );
  const requirement = allOf(
    ...instances.map((instance) => planner.addInstance(instance)),
    ...cleanup.map(({ index }) => planner.addStorage(index, { writes: true, deletes: true, instance: '' })),
    ...databases.map((owner) => planner.addDatabase(owner, WRITES)),
    builds?.redis ? planner.addRedis('builds', builds, WRITES) : NOTHING,
  );
  return { backends: planner.backends.list(), requirement };
}

/** Each method records the backends under a component, and returns what the component needs in order to work. */
class Planner {
  readonly backends = new BackendList();
  readonly #registry: ComponentRegistry;
  readonly #mayBeNew: boolean;

  constructor(registry: ComponentRegistry, mayBeNew: boolean) {
    this.#registry = registry;
    this.#mayBeNew = mayBeNew;
  }

  addInstance({ name, cas, byteStream, actionCache, references, logs, execution }: InstanceConfig): BackendRequirement {
    const usage = { ...WRITES, instance: name };
    const addStorage = (storage: ComponentConfig<'storage'> | undefined, writes = true): BackendRequirement =>
      storage ? this.addStorage(storage, { ...usage, writes }) : NOTHING;
    const caches = [actionCache, execution?.actionCache && deref(execution.actionCache)];
    const logStorage = logs?.storage && deref(logs.storage);
    return allOf(
      addStorage(cas?.storage, !cas?.readOnly),
      addStorage(byteStream?.storage, !byteStream?.readOnly),
      addStorage(references?.storage, false),
      addStorage(execution?.storage),
      ...caches.map((cache) => (cache ? this.#addActionCache(cache, usage) : NOTHING)),
      logStorage?.tag === 'redis-logstream-storage' ? this.addRedis(`!${logStorage.tag}`, logStorage, WRITES) : NOTHING,
      execution?.logServer ? bypassable(this.#addRemote('logstream', execution.logServer, 'logs', usage)) : NOTHING,
    );
  }

  addStorage(reference: ComponentConfig<'storage'>, usage: Usage): BackendRequirement {
    const config = deref(reference);
    const user = `!${config.tag}`;
    const addInner = (inner: ComponentConfig<'storage'>): BackendRequirement => this.addStorage(inner, usage);
    switch (config.tag) {
      case 'embedded-storage':
      case 'lru-storage':
        return NOTHING;
      case 'disk-storage':
        return this.backends.add({
          backend: identifyDisk(config),
          user,
          needs: usage,
          key: config.path,
          open: async (needs) => createDiskCheck(config.path, { ...needs, mayBeNew: this.#mayBeNew }),
        });
      case 's3-storage': {
        const keyPrefix = formatKeyDirectory(config.pathPrefixString);
        return this.#addS3(config, usage, { keyPrefix, holdsBlobs: true, versionedDeletes: config.versionedDeletes });
      }
      case 'redis-storage':
        return this.addRedis(user, config, usage);
      case 'sql-storage':
        return this.addDatabase({ name: user, config, schema: BLOBS_SCHEMA }, usage);
      case 'remote-storage':
        return this.#addRemote(user, config, 'storage', usage);
      case 'with-cache-storage':
        return allOf(addInner(config.fallback), bypassable(this.addStorage(config.cache, { ...usage, ...WRITES })));
      case 'size-differentiated-storage':
        return allOf(...config.sizeLimitedStorages.map(({ storage }) => addInner(storage)), addInner(config.fallback));
      case 'sharded-storage':
        return allOf(...config.shards.map(({ storage }) => addInner(storage)));
      case 'replicated-storage':
        return anyOf(...config.storages.map(addInner));
      // An index writes access times even for a reader.
      case 'sql-index':
        return allOf(this.addDatabase({ name: user, config, schema: INDEX_SCHEMA }, WRITES), addInner(config.storage));
      case 'redis-index':
        return allOf(this.addRedis(user, config, WRITES), addInner(config.storage));
      case 'redis-fmb-cache':
        return allOf(bypassable(this.addRedis(user, config, WRITES)), addInner(config.storage));
    }
  }

  addRedis(user: string, config: RedisUserConfig, needs: BackendNeeds): BackendRequirement {
    const holdsIndex = user === '!redis-index';
    const runsScripts = REDIS_SCRIPT_USERS.includes(user);
    return this.backends.add({
      backend: identifyRedis(config),
      user,
      needs,
      key: runsScripts ? config : (config.redis ?? config),
      open: async ({ writes }) =>
        createRedisCheck(await openRedisConnection(this.#registry, config), { writes, runsScripts, holdsIndex }),
    });
  }

  addDatabase({ name, config, schema }: TableOwner, needs: BackendNeeds): BackendRequirement {
    const settings = getSqlSettings(config);
    if (!settings.connectionString) return NOTHING;
    const path = parseSqlitePath(settings.connectionString);
    const options = {
      schema,
      automigrate: config.automigrate !== false && settings.automigrate !== false,
      mayBeNew: this.#mayBeNew,
    };
    return this.backends.add({
      backend: identifyDatabase(config),
      user: name,
      needs,
      key: path ?? `${schema.name} ${settings.connectionString}`,
      open: async (allNeeds) =>
        path
          ? createSqliteCheck(path, this.#mayBeNew)
          : createPostgresCheck(await openComponentDatabase(this.#registry, config), { ...allNeeds, ...options }),
    });
  }

  #addActionCache(config: ActionCacheConfig, outer: Usage): BackendRequirement {
    const usage = { ...outer, writes: outer.writes && (!('allowUpdates' in config) || config.allowUpdates) };
    const addInner = (inner: ComponentConfig<'action cache'>): BackendRequirement =>
      this.#addActionCache(deref(inner), usage);
    // A cache looks for a result's outputs in its storage, and may keep the result itself there.
    const writes = usage.writes && 'entryType' in config && config.entryType === 'action-result-digest';
    const storage =
      'storage' in config && config.storage ? this.addStorage(config.storage, { ...usage, writes }) : NOTHING;
    switch (config.tag) {
      case 'lru-action-cache':
      case 'embedded-action-cache':
        return storage;
      case 'action-cache':
        return config.cache ? addInner(config.cache) : storage;
      case 'redis-action-cache':
        return allOf(storage, this.addRedis(`!${config.tag}`, config, usage));
      case 's3action-cache': {
        const keyPrefix = config.cacheKeySalt === undefined ? '' : `${config.cacheKeySalt}_`;
        return allOf(storage, this.#addS3(config, usage, { keyPrefix, holdsBlobs: false, versionedDeletes: false }));
      }
      case 'remote-action-cache':
        return this.#addRemote(`!${config.tag}`, config, 'action cache', usage);
      case 'write-once-action-cache':
        return addInner(config.actionCache);
      case 'with-cache-action-cache':
        return allOf(addInner(config.fallback), bypassable(addInner(config.cache)));
      case 'mirrored-action-cache':
        return anyOf(addInner(config.first), addInner(config.second));
      case 'sharded-action-cache':
        return allOf(...config.shards.map(({ cache }) => addInner(cache)));
    }
  }

  #addS3(
    config: ComponentConfig & S3Settings,
    needs: BackendNeeds,
    options: Omit<S3CheckOptions, keyof BackendNeeds>,
  ): BackendRequirement {
    return this.backends.add({
      backend: identifyS3(config),
      user: `!${config.tag}`,
      needs,
      key: config,
      open: async (allNeeds) => {
        const { S3Check } = await import('../../../cache/storage/backends/s3-check.ts');
        return new S3Check(await openS3Buckets(this.#registry, config), { ...options, ...allNeeds });
      },
    });
  }

  #addRemote(
    user: string,
    settings: RemoteSettings,
    service: 'storage' | 'action cache' | 'logs',
    usage: Usage,
  ): BackendRequirement {
    const { instanceName = usage.instance, credentials } = settings;
    return this.backends.add({
      backend: identifyRemote(settings),
      user,
      needs: usage,
      key: JSON.stringify([service, instanceName, credentials]),
      open: async ({ writes }) =>
        createRemoteCheck(await openRemoteServer(this.#registry, settings, usage.instance), { service, writes }),
    });
  }
}
