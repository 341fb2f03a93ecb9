import { resolve } from 'node:path';
import { quote } from '../../lib/errors.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';
import { type ComponentConfig, ComponentReader, collectComponents } from '../../lib/yaml/components.ts';
import type { YamlProblem } from '../../lib/yaml/problems.ts';
import type { SchemaType } from '../../lib/yaml/scalars.ts';
import { CONFIG_DIALECT, readYaml, type YamlSource } from '../../lib/yaml/source.ts';
import { type InstanceConfig, type ReportComponentProblem, resolveInstance } from './instances.ts';
import { CONFIG_FILE_SCHEMA } from './schema/file.ts';
import { CONFIG_TAGS, deref, type StorageConfig } from './schema/tags.ts';

type ParsedFile = typeof CONFIG_FILE_SCHEMA extends SchemaType<infer T> ? T : never;

/** A config that has no errors. */
export interface ConfigFile extends Omit<ParsedFile, 'instances' | 'services'> {
  readonly instances: readonly InstanceConfig[];
  readonly path?: string;
  readonly text: string;
  /** Every tagged part, used or not. */
  readonly components: readonly ComponentConfig[];
}

export interface ConfigReadResult {
  readonly file: ConfigFile | undefined;
  readonly problems: readonly YamlProblem[];
}

export function readConfigFile(path: string): ConfigReadResult {
  const { file, problems } = readConfig(readTextFile(path));
  return { file: file && { ...file, path: resolve(path) }, problems };
}

/** Checks a config, and finds all of its mistakes at once. It opens no store and no socket. */
export function readConfig(text: string): ConfigReadResult {
  return readYaml(text, CONFIG_DIALECT, (source) => {
    const reader = new ComponentReader(source, CONFIG_TAGS);
    if (!source.root && source.errorCount === 0)
      source.report(0, 'the file is empty; `kiln server start --print-config` gives one to edit');
    const parsed = source.root && CONFIG_FILE_SCHEMA.read(source.root, source);
    return parsed && source.errorCount === 0 ? { ...resolveConfig(parsed, source, reader), text } : undefined;
  });
}

/** The checks that concern several parts. */
function resolveConfig(parsed: ParsedFile, source: YamlSource, reader: ComponentReader): Omit<ConfigFile, 'text'> {
  const nodes = reader.components;
  const report: ReportComponentProblem = (component, message) => source.report(nodes.get(component) ?? 0, message);
  const instances = new Map<string, InstanceConfig>();
  for (const { name: names, services } of parsed.instances) {
    for (const name of names) {
      if (instances.has(name)) report(services[0] ?? { tag: '' }, `the instance ${quote(name)} is there twice`);
      instances.set(name, resolveInstance(name, [...services, ...parsed.services].map(deref), report));
    }
  }
  // Such a file is still good for `kiln migrate`, `index` and `cleanup`.
  if (!parsed.server?.length) source.report(0, 'there is no !channel under server, so no server can start', 'notice');
  if (instances.size + parsed.cleanup.length === 0) source.report(0, 'there are no instances to serve', 'notice');
  for (const { index } of parsed.cleanup) {
    const obstacle = findCleanupObstacle(index);
    if (obstacle) report(index, obstacle);
  }
  checkIndexes([...nodes.keys()] as StorageConfig[], report);
  const components = [...nodes.keys()] as StorageConfig[];
  for (const component of collectComponents(components.filter(({ tag }) => tag.endsWith('-index')))) {
    if (!('deferFallbackWrites' in component && component.deferFallbackWrites)) continue;
    // An index would tell every replica of a blob that only one of them can read.
    component.deferFallbackWrites = false;
    source.report(nodes.get(component) ?? 0, 'defer-fallback-writes has no effect behind an index', 'notice');
  }
  const cleanup = parsed.cleanup.map((entry) => ({
    ...entry,
    onlyIfUnusedFor: Math.max(entry.onlyIfUnusedFor, computePresenceCacheTtl(components, entry.index)),
  }));
  return { ...parsed, cleanup, instances: [...instances.values()], components: [...nodes.keys()] };
}

/** Why an index cannot be cleaned, if it cannot. What is only a cache in front of its storage does not matter. */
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

/** How long a `!redis-fmb-cache` goes on saying that an index has a blob, with no use of it reaching the index. */
export function computePresenceCacheTtl(components: readonly ComponentConfig[], index: ComponentConfig): number {
  const presenceCaches = (components as StorageConfig[]).filter((component) => component.tag === 'redis-fmb-cache');
  return Math.max(
    0,
    ...presenceCaches.filter((cache) => collectComponents(cache).has(index)).map(({ ttlSecs }) => ttlSecs),
  );
}

/** Two indexes in one place would each take the other's blobs for their own. */
function checkIndexes(components: readonly StorageConfig[], report: ReportComponentProblem): void {
  const storageByLocation = new Map<unknown, string>();
  for (const component of components) {
    if (component.tag !== 'sql-index' && component.tag !== 'redis-index') continue;
    const sql = component.tag === 'sql-index' ? (component.sql ? deref(component.sql) : component) : undefined;
    const location =
      component.tag === 'redis-index'
        ? JSON.stringify([component.redis, component.prefix])
        : (sql?.connectionString ?? sql);
    const storage = computeFingerprint(component.storage);
    if ((storageByLocation.get(location) ?? storage) !== storage) {
      report(
        component,
        'another index, of another storage, is kept in the same place; give each its own database or prefix',
      );
    }
    storageByLocation.set(location, storage);
  }
}

/** Equal for two parts that are written alike. It lists parts flat, since shared ones could nest exponentially. */
function computeFingerprint(root: ComponentConfig): string {
  const serializeShallow = (component: ComponentConfig): string =>
    JSON.stringify(component, (_, value) => (value !== component && value?.tag ? value.tag : value));
  return [...collectComponents(root)].map(serializeShallow).join();
}
