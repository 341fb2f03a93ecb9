import { isDigestSet } from '../../cache/services/result-digests.ts';
import type { OutputSource } from '../../cache/services/result-outputs.ts';
import { readMessage } from '../../cache/storage/blob-store.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MiB } from '../../lib/units.ts';
import { createBlob } from '../../protocol/blob.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import {
  type ActionResult,
  type Directory,
  DirectorySchema,
  type FileNode,
  type OutputDirectory,
} from '../../protocol/proto/reapi.ts';
import { splitTree } from '../../protocol/tree.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import type { ActionDifference } from '../explain/views.ts';

/** A file or a symlink is the text that is compared and shown. A directory is its digest. */
type Entry = string | Digest;
type Entries = ReadonlyMap<string, Entry>;

/** The comparison of one action stops at this many differences. */
const MAX_DIFFERENCES = 10;
const MAX_TREE_BYTES = 32 * MiB;
const MAX_DIRECTORY_BYTES = 2 * MiB;
const MAX_TEXT_LENGTH = 512;

/**
 * Compares two results of one action: their exit codes, or else their files, executable bits, symlinks and directories.
 * Stdout, stderr and times are not compared. One object makes one comparison.
 */
export class ResultDiffer {
  readonly #source: OutputSource;
  readonly #fn: DigestFunction;
  readonly #differences: ActionDifference[] = [];
  /** The encoded directories of both results' `Tree` messages, by hash, as far as `MAX_TREE_BYTES` allows. */
  readonly #directories = new Map<string, Uint8Array>();
  #treeBytes = 0;

  constructor(source: OutputSource, fn: DigestFunction) {
    this.#source = source;
    this.#fn = fn;
  }

  async diff(before: ActionResult, after: ActionResult): Promise<ActionDifference[]> {
    // A run that failed has left outputs out, and listing those would hide the reason.
    if (before.exitCode !== after.exitCode) {
      return [{ kind: 'setting', name: 'exit code', before: String(before.exitCode), after: String(after.exitCode) }];
    }
    await this.#diffEntries('', await this.#listOutputs(before), await this.#listOutputs(after), 0);
    return this.#differences;
  }

  async #diffEntries(prefix: string, before: Entries, after: Entries, depth: number): Promise<void> {
    await yieldIfDue();
    for (const name of [...new Set([...before.keys(), ...after.keys()])].sort()) {
      if (this.#differences.length === MAX_DIFFERENCES) return;
      const oldEntry = before.get(name);
      const newEntry = after.get(name);
      if (describeEntry(oldEntry) === describeEntry(newEntry)) continue;
      const mayDescend = typeof oldEntry === 'object' && typeof newEntry === 'object';
      if (mayDescend && depth < this.#source.limits.treeDepth) {
        const oldEntries = await this.#listDirectory(oldEntry);
        const newEntries = await this.#listDirectory(newEntry);
        if (oldEntries && newEntries) {
          await this.#diffEntries(`${prefix}${name}/`, oldEntries, newEntries, depth + 1);
          continue;
        }
      }
      this.#differences.push({
        kind: 'input',
        name: `${prefix}${name}`.slice(-MAX_TEXT_LENGTH),
        before: describeEntry(oldEntry)?.slice(0, MAX_TEXT_LENGTH),
        after: describeEntry(newEntry)?.slice(0, MAX_TEXT_LENGTH),
      });
    }
  }

  async #listOutputs(result: ActionResult): Promise<Entries> {
    const entries = new Map<string, Entry>();
    for (const file of result.outputFiles) entries.set(file.path, this.#describeFile(file));
    // A worker may list a symlink both in the current field and in one of the two older ones.
    for (const { path, target } of [
      ...result.outputSymlinks,
      ...result.outputFileSymlinks,
      ...result.outputDirectorySymlinks,
    ]) {
      entries.set(path, describeSymlink(target));
    }
    for (const directory of result.outputDirectories) entries.set(directory.path, await this.#loadRoot(directory));
    return entries;
  }

  /** Returns the digest of an output's root directory. Two `Tree`s may list equal directories in different orders. */
  async #loadRoot({ treeDigest, rootDirectoryDigest }: OutputDirectory): Promise<Digest> {
    if (!isDigestSet(treeDigest)) return parseDigest(rootDirectoryDigest, 'root_directory_digest', this.#fn);
    const { blobs, limits, signal } = this.#source;
    let root: Digest | undefined;
    const tree = parseDigest(treeDigest, 'tree_digest', this.#fn);
    for await (const encoded of splitTree(blobs.read(tree, { signal }), limits)) {
      const { digest } = createBlob(this.#fn, encoded);
      root ??= digest;
      // The hash stands for what an entry of the map costs, so that empty directories count too.
      this.#treeBytes += encoded.length + digest.hash.length;
      if (this.#treeBytes > MAX_TREE_BYTES) break;
      this.#directories.set(digest.hash, encoded);
    }
    return root ?? createBlob(this.#fn, new Uint8Array(0)).digest;
  }

  /** Returns undefined for a directory that is too large to read, or is gone. It is then reported as a whole. */
  async #listDirectory(digest: Digest): Promise<Entries | undefined> {
    const directory = digest.size <= MAX_DIRECTORY_BYTES ? await this.#readDirectory(digest) : undefined;
    if (!directory) return undefined;
    const entries = new Map<string, Entry>();
    for (const file of directory.files) entries.set(file.name, this.#describeFile(file));
    for (const { name, target } of directory.symlinks) entries.set(name, describeSymlink(target));
    for (const child of directory.directories) entries.set(child.name, parseDigest(child.digest, 'digest', this.#fn));
    return entries;
  }

  async #readDirectory(digest: Digest): Promise<Directory | undefined> {
    const { blobs, signal } = this.#source;
    const field = 'an output directory';
    const encoded = this.#directories.get(digest.hash);
    if (encoded) return decodeMessage(DirectorySchema, encoded, field);
    return readMessage(blobs, DirectorySchema, digest, { field, maxSize: MAX_DIRECTORY_BYTES, signal });
  }

  #describeFile({ digest, isExecutable }: Pick<FileNode, 'digest' | 'isExecutable'>): string {
    return `${formatDigest(parseDigest(digest, 'digest', this.#fn))}${isExecutable ? ' executable' : ''}`;
  }
}

function describeSymlink(target: string): string {
  return `a link to ${target}`;
}

function describeEntry(entry: Entry | undefined): string | undefined {
  return typeof entry === 'object' ? `a directory with the digest ${formatDigest(entry)}` : entry;
}
