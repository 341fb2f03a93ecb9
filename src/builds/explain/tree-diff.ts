import { LRUCache } from 'lru-cache';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import type { Directory } from '../../protocol/proto/reapi.ts';
import type { ActionReader } from './action-reader.ts';
import { type InputDiff, type InputListing, SAME_INPUTS, UNKNOWN_INPUTS } from './input-diff.ts';
import type { ActionDifference } from './views.ts';

/** A leaf is a file or a symlink, in the text form that is compared and shown. `content` is that without attributes. */
type TreeEntry = { readonly directory: Digest } | { readonly leaf: string; readonly content: string };

const MAX_CHANGES = 5000;
/** The cache holds this many changes in all. Each pair of directories also counts as one, even if it has none. */
const MAX_CACHED_CHANGES = 200_000;
const MAX_CACHED_ENTRIES = 200_000;
const MAX_DEPTH = 256;

/**
 * Compares input trees. It descends only where their digests differ, and caches the result for each pair of
 * directories, because most actions of a build share directories.
 */
export class TreeDiffer {
  readonly #reader: ActionReader;
  readonly #cache = new LRUCache<string, InputDiff>({
    maxSize: MAX_CACHED_CHANGES,
    sizeCalculation: ({ differences }) => differences.length + 1,
  });
  readonly #entries = new LRUCache<string, ReadonlyMap<string, TreeEntry>>({
    maxSize: MAX_CACHED_ENTRIES,
    sizeCalculation: ({ size }) => size + 1,
  });

  constructor(reader: ActionReader) {
    this.#reader = reader;
  }

  /**
   * Compares two directories recursively. An undefined digest stands for an empty directory. The result is incomplete if
   * a directory is malformed or not in the CAS, the trees are too deep, or there are too many changes.
   */
  async diff(instance: string, before: Digest | undefined, after: Digest | undefined, depth = 0): Promise<InputDiff> {
    const [beforeKey, afterKey] = [before, after].map((digest) => (digest ? formatDigest(digest) : ''));
    if (beforeKey === afterKey) return SAME_INPUTS;
    if (depth > MAX_DEPTH) return UNKNOWN_INPUTS;
    const key = `${beforeKey} ${afterKey} ${instance}`;
    const changes = this.#cache.get(key) ?? (await this.#diffDirectories(instance, before, after, depth));
    this.#cache.set(key, changes);
    return changes;
  }

  /** Lists a tree's files and symlinks. Returns undefined if part of it is missing, or it has over `maxCount` entries. */
  async list(instance: string, root: Digest, maxCount: number): Promise<InputListing | undefined> {
    const listing = new Map<string, string>();
    const directories = [{ prefix: '', digest: root }];
    for (const { prefix, digest } of directories) {
      const entries = await this.#readEntries(instance, digest);
      if (!entries || listing.size + directories.length + entries.size > maxCount) return undefined;
      for (const [name, entry] of entries) {
        if ('leaf' in entry) listing.set(prefix + name, entry.content);
        else directories.push({ prefix: `${prefix}${name}/`, digest: entry.directory });
      }
    }
    return listing;
  }

  async #diffDirectories(
    instance: string,
    before: Digest | undefined,
    after: Digest | undefined,
    depth: number,
  ): Promise<InputDiff> {
    await yieldIfDue();
    const [oldEntries, newEntries] = await Promise.all(
      [before, after].map((digest) => this.#readEntries(instance, digest)),
    );
    if (!oldEntries || !newEntries) return UNKNOWN_INPUTS;
    const changes: ActionDifference[] = [];
    let isComplete = true;
    for (const name of [...new Set([...oldEntries.keys(), ...newEntries.keys()])].sort()) {
      if (changes.length >= MAX_CHANGES)
        return { differences: changes.slice(0, MAX_CHANGES), nested: [], isComplete: false };
      const oldEntry = oldEntries.get(name);
      const newEntry = newEntries.get(name);
      if (getLeaf(oldEntry) !== getLeaf(newEntry))
        changes.push({ kind: 'input', name, before: getLeaf(oldEntry), after: getLeaf(newEntry) });
      if (!getDirectory(oldEntry) && !getDirectory(newEntry)) continue;
      const nested = await this.diff(instance, getDirectory(oldEntry), getDirectory(newEntry), depth + 1);
      isComplete &&= nested.isComplete;
      for (const change of nested.differences) changes.push({ ...change, name: `${name}/${change.name}` });
      // An empty directory that was added or removed has no files to show for it, so list the directory itself.
      const isEmptyDirectory = nested.isComplete && nested.differences.length === 0 && !(oldEntry && newEntry);
      if (isEmptyDirectory)
        changes.push({ kind: 'input', name, before: oldEntry && 'a folder', after: newEntry && 'a folder' });
    }
    return { differences: changes, nested: [], isComplete };
  }

  async #readEntries(
    instance: string,
    digest: Digest | undefined,
  ): Promise<ReadonlyMap<string, TreeEntry> | undefined> {
    if (!digest) return new Map();
    const key = `${formatDigest(digest)} ${instance}`;
    const cached = this.#entries.get(key);
    if (cached) return cached;
    const directory = await this.#reader.readDirectory(instance, digest);
    const entries = directory && tryOrError(() => indexEntries(directory, digest));
    if (!entries || entries instanceof KilnError) return undefined;
    this.#entries.set(key, entries);
    return entries;
  }
}

const getLeaf = (entry: TreeEntry | undefined): string | undefined =>
  entry && 'leaf' in entry ? entry.leaf : undefined;
const getDirectory = (entry: TreeEntry | undefined): Digest | undefined =>
  entry && 'directory' in entry ? entry.directory : undefined;

function indexEntries({ files, directories, symlinks }: Directory, { fn }: Digest): Map<string, TreeEntry> {
  const entries = new Map<string, TreeEntry>();
  for (const { name, digest, isExecutable, nodeProperties } of files) {
    const { mtime, unixMode } = nodeProperties ?? {};
    const attributes = [
      isExecutable && 'executable',
      mtime && `time ${mtime.seconds}.${String(mtime.nanos).padStart(9, '0')}`,
      unixMode && `mode ${unixMode.toString(8)}`,
    ];
    const content = formatDigest(parseDigest(digest, name, fn));
    entries.set(name, { leaf: [content, ...attributes].filter(Boolean).join(' '), content });
  }
  for (const { name, target } of symlinks) {
    const content = `a link to ${target}`;
    entries.set(name, { leaf: content, content });
  }
  for (const { name, digest } of directories) entries.set(name, { directory: parseDigest(digest, name, fn) });
  return entries;
}
