import { LRUCache } from 'lru-cache';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import type { Directory } from '../../protocol/proto/reapi.ts';
import type { ActionDifference } from '../views.ts';
import type { ActionReader } from './action-reader.ts';

/** The differences between two input trees, with paths relative to their roots. */
export interface InputChanges {
  readonly changes: readonly ActionDifference[];
  /** False if a directory is malformed or not in the CAS, the trees are too deep, or there are too many changes. */
  readonly isComplete: boolean;
}

/** A leaf is a file or a symlink, in the text form that is compared and shown. */
type TreeEntry = { readonly directory: Digest } | { readonly leaf: string };

const MAX_CHANGES = 5000;
/** The cache holds this many changes in all. Each pair of directories also counts as one, even if it has none. */
const MAX_CACHED_CHANGES = 200_000;
const MAX_DEPTH = 256;
const UNKNOWN_CHANGES: InputChanges = { changes: [], isComplete: false };

/**
 * Compares input trees. It descends only where their digests differ, and caches the result for each pair of
 * directories, because most actions of a build share directories.
 */
export class TreeDiffer {
  readonly #reader: ActionReader;
  readonly #cache = new LRUCache<string, InputChanges>({
    maxSize: MAX_CACHED_CHANGES,
    sizeCalculation: ({ changes }) => changes.length + 1,
  });

  constructor(reader: ActionReader) {
    this.#reader = reader;
  }

  /** Compares two directories recursively. An undefined digest stands for an empty directory. */
  async diff(
    instance: string,
    before: Digest | undefined,
    after: Digest | undefined,
    depth = 0,
  ): Promise<InputChanges> {
    const [beforeKey, afterKey] = [before, after].map((digest) => (digest ? formatDigest(digest) : ''));
    if (beforeKey === afterKey) return { changes: [], isComplete: true };
    if (depth > MAX_DEPTH) return UNKNOWN_CHANGES;
    const key = `${beforeKey} ${afterKey} ${instance}`;
    const changes = this.#cache.get(key) ?? (await this.#diffDirectories(instance, before, after, depth));
    this.#cache.set(key, changes);
    return changes;
  }

  async #diffDirectories(
    instance: string,
    before: Digest | undefined,
    after: Digest | undefined,
    depth: number,
  ): Promise<InputChanges> {
    await yieldIfDue();
    const [oldEntries, newEntries] = await Promise.all(
      [before, after].map((digest) => this.#readEntries(instance, digest)),
    );
    if (!oldEntries || !newEntries) return UNKNOWN_CHANGES;
    const changes: ActionDifference[] = [];
    let isComplete = true;
    for (const name of [...new Set([...oldEntries.keys(), ...newEntries.keys()])].sort()) {
      if (changes.length >= MAX_CHANGES) return { changes: changes.slice(0, MAX_CHANGES), isComplete: false };
      const oldEntry = oldEntries.get(name);
      const newEntry = newEntries.get(name);
      if (getLeaf(oldEntry) !== getLeaf(newEntry))
        changes.push({ kind: 'input', name, before: getLeaf(oldEntry), after: getLeaf(newEntry) });
      if (!getDirectory(oldEntry) && !getDirectory(newEntry)) continue;
      const nested = await this.diff(instance, getDirectory(oldEntry), getDirectory(newEntry), depth + 1);
      isComplete &&= nested.isComplete;
      for (const change of nested.changes) changes.push({ ...change, name: `${name}/${change.name}` });
      // An empty directory that was added or removed has no files to show for it, so list the directory itself.
      const isEmptyDirectory = nested.isComplete && nested.changes.length === 0 && !(oldEntry && newEntry);
      if (isEmptyDirectory)
        changes.push({ kind: 'input', name, before: oldEntry && 'a folder', after: newEntry && 'a folder' });
    }
    return { changes, isComplete };
  }

  async #readEntries(instance: string, digest: Digest | undefined): Promise<Map<string, TreeEntry> | undefined> {
    if (!digest) return new Map();
    const directory = await this.#reader.readDirectory(instance, digest);
    const entries = directory && tryOrError(() => indexEntries(directory, digest));
    return entries instanceof KilnError ? undefined : entries;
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
      mtime && `time ${mtime.seconds}.${mtime.nanos}`,
      unixMode && `mode ${unixMode.toString(8)}`,
    ];
    entries.set(name, { leaf: [formatDigest(parseDigest(digest, name, fn)), ...attributes].filter(Boolean).join(' ') });
  }
  for (const { name, target } of symlinks) entries.set(name, { leaf: `a link to ${target}` });
  for (const { name, digest } of directories) entries.set(name, { directory: parseDigest(digest, name, fn) });
  return entries;
}
