import { LRUCache } from 'lru-cache';
import { pace } from '../../lib/async/pace.ts';
import { KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import type { Directory } from '../../protocol/proto/reapi.ts';
import type { Difference } from '../views.ts';
import type { ActionReader } from './action-reader.ts';

export interface InputChanges {
  readonly changes: readonly Difference[];
  /** False if a directory is not in the CAS, or there are too many changes to list. */
  readonly isWhole: boolean;
}

type Entry = { readonly folder: Digest } | { readonly leaf: string };

const MAX_CHANGES = 5000;
const MAX_DEPTH = 256;
const UNKNOWN: InputChanges = { changes: [], isWhole: false };

/** Compares input trees. It goes only where their digests differ, and remembers folders, which most actions share. */
export class TreeDiff {
  readonly #reader: ActionReader;
  readonly #known = new LRUCache<string, InputChanges>({
    maxSize: 200_000,
    sizeCalculation: ({ changes }) => changes.length + 1,
  });

  constructor(reader: ActionReader) {
    this.#reader = reader;
  }

  /** A side that is undefined is an empty folder. */
  async between(
    instance: string,
    before: Digest | undefined,
    after: Digest | undefined,
    depth = 0,
  ): Promise<InputChanges> {
    const [old, fresh] = [before, after].map((digest) => (digest ? formatDigest(digest) : ''));
    if (old === fresh) return { changes: [], isWhole: true };
    if (depth > MAX_DEPTH) return UNKNOWN;
    const key = `${old} ${fresh} ${instance}`;
    const changes = this.#known.get(key) ?? (await this.#compare(instance, before, after, depth));
    this.#known.set(key, changes);
    return changes;
  }

  async #compare(
    instance: string,
    before: Digest | undefined,
    after: Digest | undefined,
    depth: number,
  ): Promise<InputChanges> {
    await pace();
    const [old, fresh] = await Promise.all([before, after].map((digest) => this.#entries(instance, digest)));
    if (!old || !fresh) return UNKNOWN;
    const changes: Difference[] = [];
    let isWhole = true;
    for (const name of [...new Set([...old.keys(), ...fresh.keys()])].sort()) {
      if (changes.length >= MAX_CHANGES) return { changes: changes.slice(0, MAX_CHANGES), isWhole: false };
      const [was, is] = [old.get(name), fresh.get(name)];
      if (leafOf(was) !== leafOf(is)) changes.push({ kind: 'input', name, before: leafOf(was), after: leafOf(is) });
      if (!folderOf(was) && !folderOf(is)) continue;
      const below = await this.between(instance, folderOf(was), folderOf(is), depth + 1);
      isWhole &&= below.isWhole;
      for (const change of below.changes) changes.push({ ...change, name: `${name}/${change.name}` });
      const isEmptyFolder = below.isWhole && below.changes.length === 0 && !(was && is);
      if (isEmptyFolder) changes.push({ kind: 'input', name, before: was && 'a folder', after: is && 'a folder' });
    }
    return { changes, isWhole };
  }

  async #entries(instance: string, digest: Digest | undefined): Promise<Map<string, Entry> | undefined> {
    if (!digest) return new Map();
    const directory = await this.#reader.directory(instance, digest);
    const entries = directory && attempt(() => entriesOf(directory, digest));
    return entries instanceof KilnError ? undefined : entries;
  }
}

const leafOf = (entry: Entry | undefined): string | undefined => (entry && 'leaf' in entry ? entry.leaf : undefined);
const folderOf = (entry: Entry | undefined): Digest | undefined =>
  entry && 'folder' in entry ? entry.folder : undefined;

function entriesOf({ files, directories, symlinks }: Directory, { fn }: Digest): Map<string, Entry> {
  const entries = new Map<string, Entry>();
  for (const { name, digest, isExecutable, nodeProperties } of files) {
    const { mtime, unixMode } = nodeProperties ?? {};
    const traits = [
      isExecutable && 'executable',
      mtime && `time ${mtime.seconds}.${mtime.nanos}`,
      unixMode && `mode ${unixMode.toString(8)}`,
    ];
    entries.set(name, { leaf: [formatDigest(parseDigest(digest, name, fn)), ...traits].filter(Boolean).join(' ') });
  }
  for (const { name, target } of symlinks) entries.set(name, { leaf: `a link to ${target}` });
  for (const { name, digest } of directories) entries.set(name, { folder: parseDigest(digest, name, fn) });
  return entries;
}
