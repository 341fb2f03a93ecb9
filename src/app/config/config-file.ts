import { resolve } from 'node:path';
import { quote } from '../../lib/errors.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';
import { type ComponentConfig, ComponentReader, collectComponents } from '../../lib/yaml/components.ts';
import type { YamlProblem } from '../../lib/yaml/problems.ts';
import type { SchemaType } from '../../lib/yaml/scalars.ts';
import { CONFIG_DIALECT, FILE_START, readYaml, type YamlSource } from '../../lib/yaml/source.ts';
import { type InstanceConfig, type ReportComponentProblem, resolveInstance } from './instances.ts';
import { CONFIG_FILE_SCHEMA } from './schema/file.ts';
import { CONFIG_TAGS, deref, type StorageConfig } from './schema/tags.ts';

type ParsedFile = typeof CONFIG_FILE_SCHEMA extends SchemaType<infer T> ? T : never;

/** A config file that has no errors, before flags are applied to it. */
export interface ConfigFile extends Omit<ParsedFile, 'instances' | 'services'> {
  readonly instances: readonly InstanceConfig[];
  /** The file's absolute path, if the config came from a file. */
  readonly path?: string;
  readonly text: string;
  /** Every component (a tagged mapping, such as a `!disk-storage`) in the file, whether or not an instance uses it. */
  readonly components: readonly ComponentConfig[];
}

export interface ConfigReadResult {
  /** This is undefined if any problem is an error. */
  readonly file: ConfigFile | undefined;
  readonly problems: readonly YamlProblem[];
}

export function readConfigFile(path: string): ConfigReadResult {
  const { file, problems } = readConfig(readTextFile(path));
  return { file: file && { ...file, path: resolve(path) }, problems };
}

/** Parses and checks a config, reporting all of its mistakes at once. It opens no store and no socket. */
export function readConfig(text: string): ConfigReadResult {
  return readYaml(text, CONFIG_DIALECT, (source) => {
    const reader = new ComponentReader(source, CONFIG_TAGS);
    if (!source.root && source.errorCount === 0)
      source.report(FILE_START, 'the file is empty; `kiln server start --print-config` prints a config to start from');
    const parsed = source.root && CONFIG_FILE_SCHEMA.read(source.root, source);
    return parsed && source.errorCount === 0 ? { ...resolveConfig(parsed, source, reader), text } : undefined;
  });
}

/** Resolves the instances, and runs the checks that involve several components. */
function resolveConfig(parsed: ParsedFile, source: YamlSource, reader: ComponentReader): Omit<ConfigFile, 'text'> {
  // This maps each component to its YAML node, which gives a message its position in the file.
  const nodes = reader.components;
  const report: ReportComponentProblem = (component, message) =>
    source.report(nodes.get(component) ?? FILE_START, message);
  const instances = new Map<string, InstanceConfig>();
  for (const { name: names, services } of parsed.instances) {
    for (const name of names) {
      if (instances.has(name)) {
        // An instance has no position of its own, so the error points at its first service, or at the file's start.
        const position = nodes.get(services[0] as ComponentConfig) ?? FILE_START;
        source.report(position, `the instance ${quote(name)} is defined twice; rename or remove one`);
      }
      // The top-level services belong to every instance. `deref` only casts a component to its full type.
      instances.set(name, resolveInstance(name, [...services, ...parsed.services].map(deref), report));
    }
  }
  // These are only notices, since such a file still works for `kiln migrate`, `kiln index` and `kiln cleanup`.
  const reportNotice = (message: string): void => source.report(FILE_START, message, 'notice');
  if (!parsed.server?.length) reportNotice('there is no !channel under server, so no server can start');
  if (instances.size + parsed.cleanup.length === 0) reportNotice('there are no instances to serve');
  for (const { index } of parsed.cleanup) {
    const obstacle = findCleanupObstacle(index);
    if (obstacle) report(index, obstacle);
  }
  const components = [...nodes.keys()] as StorageConfig[];
  checkIndexes(components, report);
  // `collectComponents` returns the given components and all that are nested in them, here the storages of indexes.
  for (const component of collectComponents(components.filter(({ tag }) => tag.endsWith('-index')))) {
    if (!('deferFallbackWrites' in component && component.deferFallbackWrites)) continue;
    // With a deferred write, the index would tell every replica that a blob exists while only one of them can read it.
    component.deferFallbackWrites = false;
    source.report(nodes.get(component) ?? FILE_START, 'defer-fallback-writes has no effect behind an index', 'notice');
  }
  const cleanup = parsed.cleanup.map((entry) => ({
    ...entry,
    onlyIfUnusedFor: Math.max(entry.onlyIfUnusedFor, computePresenceCacheTtl(components, entry.index)),
  }));
  return { ...parsed, cleanup, instances: [...instances.values()], components: [...nodes.keys()] };
}

/**
 * Returns why an index cannot be cleaned, or undefined if it can. Cleanup cannot delete from a remote or embedded
 * storage, but that does not matter where such a storage is only the cache in front of another.
 */
export function findCleanupObstacle(index: ComponentConfig): string | undefined {
  const components = [...collectComponents(index)];
  const caches = components.flatMap((component) =>
    'cache' in component ? [...collectComponents(component.cache)] : [],
  );
  const selfManaged = components.find(
    (component) => /^(remote|embedded)-/.test(component.tag) && !caches.includes(component),
  );
  return selfManaged && `the !${index.tag} cannot be cleaned: a !${selfManaged.tag} manages its own blobs`;
}

/**
 * Returns the longest TTL, in milliseconds, of any `!redis-fmb-cache` (a cache of FindMissingBlobs answers) in front of
 * an index. For that long, clients can be told that a blob exists without the index recording an access, so cleanup
 * must keep blobs at least as long.
 */
export function computePresenceCacheTtl(components: readonly ComponentConfig[], index: ComponentConfig): number {
  const presenceCaches = (components as StorageConfig[]).filter((component) => component.tag === 'redis-fmb-cache');
  // The key `ttl-secs` is a duration, and the schema reads every duration as milliseconds.
  return Math.max(
    0,
    ...presenceCaches.filter((cache) => collectComponents(cache).has(index)).map(({ ttlSecs: ttlMs }) => ttlMs),
  );
}

/** Reports indexes of different storages that share their tables or keys, since each would list the other's blobs. */
function checkIndexes(components: readonly StorageConfig[], report: ReportComponentProblem): void {
  const storageByLocation = new Map<unknown, string>();
  for (const component of components) {
    if (component.tag !== 'sql-index' && component.tag !== 'redis-index') continue;
    const location = getIndexLocation(component);
    const storage = fingerprintComponent(component.storage);
    if ((storageByLocation.get(location) ?? storage) !== storage) {
      report(component, 'an index of another storage is kept in the same place; give each its own database or prefix');
    }
    storageByLocation.set(location, storage);
  }
}

/** Returns a map key that is the same for two indexes if they use one database, or one Redis and prefix. */
function getIndexLocation(index: Extract<StorageConfig, { tag: 'sql-index' | 'redis-index' }>): unknown {
  if (index.tag === 'redis-index') return JSON.stringify([index.redis, index.prefix]);
  const connection = index.sql ? deref(index.sql) : index;
  // With no connection string, each connection has a temporary database of its own, so the object itself is the key.
  return connection.connectionString ?? connection;
}

/**
 * Returns a string that is the same for two components with the same settings. Each component under `root` is
 * serialized once, with only the tags of those inside it. Serializing the whole tree would repeat a shared component at
 * every reference to it, which could make the string exponentially long.
 */
function fingerprintComponent(root: ComponentConfig): string {
  const serializeShallow = (component: ComponentConfig): string =>
    JSON.stringify(component, (_, value) => (value !== component && value?.tag ? value.tag : value));
  return [...collectComponents(root)].map(serializeShallow).join();
}
