import { resolve } from 'node:path';
import { quote } from '../../lib/errors.ts';
import { readTextFile } from '../../lib/fs/text-file.ts';
import { type Part, PartReader, partsWithin } from '../../lib/yaml/parts.ts';
import type { Problem } from '../../lib/yaml/problems.ts';
import type { Type } from '../../lib/yaml/scalars.ts';
import { CONFIG_DIALECT, readYaml, type Source } from '../../lib/yaml/source.ts';
import { type ComplainAbout, describeInstance, type InstanceConfig } from './instances.ts';
import { FILE } from './schema/file.ts';
import { follow, type StoragePart, VOCABULARY } from './schema/vocabulary.ts';

type Written = typeof FILE extends Type<infer T> ? T : never;

/** A config that has no errors. */
export interface ConfigFile extends Omit<Written, 'instances' | 'services'> {
  readonly instances: readonly InstanceConfig[];
  readonly path?: string;
  readonly text: string;
  /** Every tagged part, used or not. */
  readonly parts: readonly Part[];
}

export interface Reading {
  readonly file: ConfigFile | undefined;
  readonly problems: readonly Problem[];
}

export function readConfigFile(path: string): Reading {
  const { file, problems } = readConfig(readTextFile(path));
  return { file: file && { ...file, path: resolve(path) }, problems };
}

/** Checks a config, and finds all of its mistakes at once. It opens no store and no socket. */
export function readConfig(text: string): Reading {
  return readYaml(text, CONFIG_DIALECT, (source) => {
    const reader = new PartReader(source, VOCABULARY);
    if (!source.root && source.errors === 0)
      source.report(0, 'the file is empty; `kiln server start --print-config` gives one to edit');
    const written = source.root && FILE.read(source.root, source);
    return written && source.errors === 0 ? { ...describe(written, source, reader), text } : undefined;
  });
}

/** The checks that concern several parts. */
function describe(written: Written, source: Source, reader: PartReader): Omit<ConfigFile, 'text'> {
  const nodes = reader.parts;
  const complain: ComplainAbout = (part, message) => source.report(nodes.get(part) ?? 0, message);
  const instances = new Map<string, InstanceConfig>();
  for (const { name: names, services } of written.instances) {
    for (const name of names) {
      if (instances.has(name)) complain(services[0] ?? { tag: '' }, `the instance ${quote(name)} is there twice`);
      instances.set(name, describeInstance(name, [...services, ...written.services].map(follow), complain));
    }
  }
  // Such a file is still good for `kiln migrate`, `index` and `cleanup`.
  if (!written.server?.length) source.report(0, 'there is no !channel under server, so no server can start', 'notice');
  if (instances.size + written.cleanup.length === 0) source.report(0, 'there are no instances to serve', 'notice');
  for (const { index } of written.cleanup) {
    const obstacle = cleanupObstacle(index);
    if (obstacle) complain(index, obstacle);
  }
  checkIndexes([...nodes.keys()] as StoragePart[], complain);
  const parts = [...nodes.keys()] as StoragePart[];
  for (const part of partsWithin(parts.filter(({ tag }) => tag.endsWith('-index')))) {
    if (!('deferFallbackWrites' in part && part.deferFallbackWrites)) continue;
    // An index would tell every replica of a blob that only one of them can read.
    part.deferFallbackWrites = false;
    source.report(nodes.get(part) ?? 0, 'defer-fallback-writes has no effect behind an index', 'notice');
  }
  const cleanup = written.cleanup.map((entry) => ({
    ...entry,
    onlyIfUnusedFor: Math.max(entry.onlyIfUnusedFor, presenceCacheTime(parts, entry.index)),
  }));
  return { ...written, cleanup, instances: [...instances.values()], parts: [...nodes.keys()] };
}

/** Why an index cannot be cleaned, if it cannot. What is only a cache in front of its storage does not matter. */
export function cleanupObstacle(index: Part): string | undefined {
  const parts = [...partsWithin(index)];
  const caches = parts.flatMap((part) => ('cache' in part ? [...partsWithin(part.cache)] : []));
  const selfManaged = parts.find((part) => /^(remote|embedded)-/.test(part.tag) && !caches.includes(part));
  return selfManaged && `the !${index.tag} cannot be cleaned: a !${selfManaged.tag} manages its own blobs`;
}

/** How long a `!redis-fmb-cache` goes on saying that an index has a blob, with no use of it reaching the index. */
export function presenceCacheTime(parts: readonly Part[], index: Part): number {
  const inFront = (parts as StoragePart[]).filter((part) => part.tag === 'redis-fmb-cache');
  return Math.max(0, ...inFront.filter((cache) => partsWithin(cache).has(index)).map(({ ttlSecs }) => ttlSecs));
}

/** Two indexes in one place would each take the other's blobs for their own. */
function checkIndexes(parts: readonly StoragePart[], complain: ComplainAbout): void {
  const storageByPlace = new Map<unknown, string>();
  for (const part of parts) {
    if (part.tag !== 'sql-index' && part.tag !== 'redis-index') continue;
    const sql = part.tag === 'sql-index' ? (part.sql ? follow(part.sql) : part) : undefined;
    const place =
      part.tag === 'redis-index' ? JSON.stringify([part.redis, part.prefix]) : (sql?.connectionString ?? sql);
    const storage = fingerprint(part.storage);
    if ((storageByPlace.get(place) ?? storage) !== storage) {
      complain(
        part,
        'another index, of another storage, is kept in the same place; give each its own database or prefix',
      );
    }
    storageByPlace.set(place, storage);
  }
}

/** Equal for two parts that are written alike. It lists parts flat, since shared ones could nest exponentially. */
function fingerprint(root: Part): string {
  const ownKeys = (part: Part): string =>
    JSON.stringify(part, (_, value) => (value !== part && value?.tag ? value.tag : value));
  return [...partsWithin(root)].map(ownKeys).join();
}
