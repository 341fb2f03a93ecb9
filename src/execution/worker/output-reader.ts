import { isUtf8 } from 'node:buffer';
import { type BigIntStats, chmodSync, lstatSync, readdirSync, readlinkSync } from 'node:fs';
import { create } from '@bufbuild/protobuf';
import { type Timestamp, TimestampSchema } from '@bufbuild/protobuf/wkt';
import { computeFileDigest, type LocalFile } from '../../cache/trees/transfers.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { Code, hasErrno, KilnError, quote } from '../../lib/errors.ts';
import { formatSize, KiB } from '../../lib/units.ts';
import type { Blob } from '../../protocol/blob.ts';
import { BLOB_SIZE_HINT } from '../../protocol/blob.ts';
import type { NodePropertyName } from '../../protocol/command.ts';
import { toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import {
  DirectoryNodeSchema,
  DirectorySchema,
  type FileNode,
  FileNodeSchema,
  type NodeProperties,
  NodePropertiesSchema,
  type SymlinkNode,
  SymlinkNodeSchema,
} from '../../protocol/proto/reapi.ts';
import { TreeBudget, type TreeLimits } from '../../protocol/tree.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';
import { type FileTree, findDirectory } from './inputs/file-tree.ts';
import { outputsTooLongError } from './limits/limit-errors.ts';

export interface OutputReaderOptions {
  /** The path of the action's input root. */
  readonly root: string;
  /** The action's inputs. Those that it shared with other actions, or had in a warm workspace, are not in `root`. */
  readonly inputs: FileTree;
  readonly fn: DigestFunction;
  /** The `output_node_properties` that the command asks for. */
  readonly nodeProperties: ReadonlySet<NodePropertyName>;
  readonly limits: TreeLimits;
  readonly maxBlobSize: number;
  /** The most that the outputs' lengths may add up to. */
  readonly diskLimit: number;
  readonly signal: AbortSignal;
}

/** A file, directory or symlink under the action's input root, with its `lstat` result. */
export interface OutputEntry {
  readonly name: string;
  readonly path: string;
  readonly stats: BigIntStats;
}

const NANOS_PER_SECOND = 1_000_000_000n;
/** Even an empty file takes room in its tree and in the cache's index. */
const MIN_ENTRY_SIZE = KiB / 4;

/**
 * Converts the files that an action left on disk to REAPI messages. It never follows a symlink, so nothing outside the
 * input root can get into a result. It restores the owner's read permission on anything that the action made
 * unreadable.
 */
export class OutputReader {
  /** Every file that has been hashed so far, for the caller to upload. */
  readonly files: LocalFile[] = [];
  readonly #options: OutputReaderOptions;
  /** Enforces the limits on the number of entries and the depth of the output trees. */
  readonly #budget: TreeBudget;
  /** The modes that the action left on the paths that had to be made readable. The result reports these modes. */
  readonly #originalModes = new Map<string, bigint>();
  #totalSize = 0;

  constructor(options: OutputReaderOptions) {
    this.#options = options;
    this.#budget = new TreeBudget(options.limits, Code.RESOURCE_EXHAUSTED);
  }

  /** Looks up a path. Returns undefined if it does not exist, or if one of its parents is not a real directory. */
  find(segments: readonly string[]): OutputEntry | undefined {
    let entry = this.#statEntry(this.#options.root, '');
    for (const name of segments) {
      entry = entry?.stats.isDirectory() ? this.#statEntry(`${entry.path}/${name}`, name) : undefined;
    }
    return entry;
  }

  /** Whether a path is a directory that the action left, or else one of its inputs. */
  isDirectory(segments: readonly string[]): boolean {
    return this.find(segments)?.stats.isDirectory() ?? findDirectory(this.#options.inputs, segments) !== undefined;
  }

  /** Adds up the lengths of the files at and below a path, without reading them. It stops once they pass `maxSize`. */
  async measure(segments: readonly string[], maxSize: number): Promise<number> {
    let size = 0;
    const add = async (entry: OutputEntry | undefined): Promise<void> => {
      if (!entry) return;
      size += Math.max(MIN_ENTRY_SIZE, entry.stats.isFile() ? Number(entry.stats.size) : 0);
      for (const name of entry.stats.isDirectory() ? readdirSync(entry.path) : []) {
        if (size > maxSize) return;
        this.#options.signal.throwIfAborted();
        await yieldIfDue();
        await add(this.#statEntry(`${entry.path}/${name}`, name));
      }
    };
    try {
      await add(this.find(segments));
    } catch (error) {
      // Reading the output reports this fault.
      if (!hasErrno(error, 'ENAMETOOLONG')) throw error;
    }
    return size;
  }

  async readFile(entry: OutputEntry): Promise<FileNode> {
    const { name, path, stats } = entry;
    if (!stats.isFile()) throw this.createError(entry, 'is not a file, a directory or a link');
    const { fn, maxBlobSize, diskLimit, signal } = this.#options;
    if (stats.size > maxBlobSize) throw this.createError(entry, describeOversizedOutput(maxBlobSize));
    this.#totalSize += Number(stats.size);
    if (this.#totalSize > diskLimit) throw outputsTooLongError(diskLimit);
    const digest = await computeFileDigest(fn, { path, size: Number(stats.size) }, signal);
    this.files.push({ digest, path });
    const isExecutable = (stats.mode & 0o100n) !== 0n;
    return create(FileNodeSchema, {
      name,
      digest: toDigestMessage(digest),
      isExecutable,
      nodeProperties: this.#getNodeProperties(entry),
    });
  }

  readSymlink(entry: OutputEntry): SymlinkNode {
    const target = readlinkSync(entry.path, 'buffer');
    if (!isUtf8(target)) throw this.createError(entry, 'is a link whose target is not UTF-8');
    return create(SymlinkNodeSchema, {
      name: entry.name,
      target: target.toString(),
      nodeProperties: this.#getNodeProperties(entry),
    });
  }

  /** Encodes every distinct `Directory` in the tree at `entry`, in topological order: parents before their children. */
  async readTree(entry: OutputEntry): Promise<Blob[]> {
    const found = new Map<string, Blob>();
    await this.#readDirectory(entry, 0, found);
    // Each directory was added after its children.
    return [...found.values()].reverse();
  }

  createError({ path }: OutputEntry, problem: string): KilnError {
    const name = path.slice(this.#options.root.length + 1) || '.';
    return new KilnError(Code.FAILED_PRECONDITION, `the output ${quote(name)} ${problem}`);
  }

  async #readDirectory(entry: OutputEntry, depth: number, found: Map<string, Blob>): Promise<Blob> {
    // Sorting the raw bytes gives the order that the protocol requires for UTF-8 names.
    const names = readdirSync(entry.path, 'buffer').sort(Buffer.compare);
    // This throws if the trees have too many entries, or are too deep.
    this.#budget.spend(names.length, depth);
    const directory = create(DirectorySchema, { nodeProperties: this.#getNodeProperties(entry) });
    for (const name of names) {
      this.#options.signal.throwIfAborted();
      if (!isUtf8(name)) throw this.createError(entry, 'contains a name that is not UTF-8');
      const child = this.#statEntry(`${entry.path}/${name}`, name.toString());
      if (child?.stats.isDirectory()) {
        const { digest } = await this.#readDirectory(child, depth + 1, found);
        directory.directories.push(create(DirectoryNodeSchema, { name: child.name, digest: toDigestMessage(digest) }));
      } else if (child?.stats.isSymbolicLink()) {
        directory.symlinks.push(this.readSymlink(child));
      } else if (child) {
        directory.files.push(await this.readFile(child));
      }
      await yieldIfDue();
    }
    const blob = encodeAsBlob(this.#options.fn, DirectorySchema, directory);
    if (!found.has(blob.digest.hash)) found.set(blob.digest.hash, blob);
    return blob;
  }

  #statEntry(path: string, name: string): OutputEntry | undefined {
    const stats = lstatSync(path, { bigint: true, throwIfNoEntry: false });
    if (!stats) return undefined;
    // The owner needs read permission, and on a directory also search permission.
    const needed = stats.isDirectory() ? 0o500n : 0o400n;
    if (!stats.isSymbolicLink() && (stats.mode & needed) !== needed) {
      this.#originalModes.set(path, stats.mode);
      chmodSync(path, Number((stats.mode | needed) & 0o777n));
    }
    stats.mode = this.#originalModes.get(path) ?? stats.mode;
    return { name, path, stats };
  }

  #getNodeProperties({ stats }: OutputEntry): NodeProperties | undefined {
    const wanted = this.#options.nodeProperties;
    if (wanted.size === 0) return undefined;
    return create(NodePropertiesSchema, {
      mtime: wanted.has('mtime') ? nanosToTimestamp(stats.mtimeNs) : undefined,
      unixMode: wanted.has('unix_mode') ? Number(stats.mode & 0o7777n) : undefined,
    });
  }
}

/**
 * Converts a file's time, in nanoseconds since the Unix epoch, and rounds it down to a microsecond. Node cannot set a
 * time more exactly than that, and what it sets below a microsecond differs between its versions.
 */
export function nanosToTimestamp(epochNanos: bigint): Timestamp {
  // `Timestamp.nanos` must not be negative, even for a time before 1970.
  const nanos = ((epochNanos % NANOS_PER_SECOND) + NANOS_PER_SECOND) % NANOS_PER_SECOND;
  const seconds = (epochNanos - nanos) / NANOS_PER_SECOND;
  return create(TimestampSchema, { seconds, nanos: Number(nanos - (nanos % 1000n)) });
}

/** Completes the message "the output NAME …" for a file that the CAS would not accept. */
export function describeOversizedOutput(maxBlobSize: number): string {
  return `is larger than ${formatSize(maxBlobSize)}, the server's maximum for a blob (${BLOB_SIZE_HINT})`;
}
