import { setImmediate } from 'node:timers/promises';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { concatChunks } from '../../lib/bytes.ts';
import { Code, errorMessage, hasCode, KilnError, quote } from '../../lib/errors.ts';
import { formatSize, KiB, MiB } from '../../lib/units.ts';
import { BLOB_SIZE_HINT, type Blob, verifyBlob } from '../../protocol/blob.ts';
import { resolveSegments } from '../../protocol/command.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import type { Spool, SpooledBlob } from '../services/spool.ts';
import { type BlobStore, writeBlobs } from '../storage/blob-store.ts';
import { TreeBuilder } from '../trees/tree-builder.ts';
import { type ArchiveEntry, readArchive } from './archive.ts';
import { OriginError } from './download.ts';

export interface UnpackArchiveOptions {
  readonly blobs: BlobStore;
  /** Buffers each file in memory or in a temporary file until its digest is known. */
  readonly spool: Spool;
  readonly limits: TreeLimits;
  /** The most bytes that the archive may expand to. */
  readonly maxSize: number;
  /** The subdirectory of the archive to use as the root, or empty for all of it. */
  readonly directory: string;
  readonly signal: AbortSignal;
}

const MAX_BATCHED_FILE_SIZE = 256 * KiB;
const MAX_PATH_LENGTH = 4096;
const BATCH_LIMITS = { maxCount: 500, maxBytes: 2 * MiB, getSize: ({ data }: Blob) => data.length };

/**
 * Stores an archive's files and directories in the CAS, and returns the digest of the root directory. No path from the
 * archive is ever used on the local file system. If the archive is malformed or too large, throws an `OriginError`,
 * which blames the download's source and not this server.
 */
export async function unpackArchive(archive: SpooledBlob, options: UnpackArchiveOptions): Promise<Digest> {
  const { blobs, limits, maxSize, directory, signal } = options;
  // The unpacked files are hashed with the archive's digest function.
  const { fn } = archive.digest;
  const tree = new TreeBuilder(limits);
  const writer = new BatchingWriter(options);
  let size = 0;
  // `readArchive` calls this with the size of each chunk that it decompresses.
  const meter = (bytes: number): void => {
    signal.throwIfAborted();
    size += bytes;
    if (size <= maxSize) return;
    throw new OriginError(
      Code.RESOURCE_EXHAUSTED,
      `the archive expands to more than the limit of ${formatSize(maxSize)} (${BLOB_SIZE_HINT})`,
    );
  };

  const addEntry = async (entry: ArchiveEntry): Promise<void> => {
    const path = parseEntryPath(entry.path);
    if (entry.kind === 'directory') return tree.addDirectory(path);
    if (entry.kind === 'file') {
      await using file = await options.spool.receive(entry.contents, fn, maxSize);
      await writer.write(file);
      return tree.add(path, { digest: file.digest, executable: entry.executable });
    }
    // A hard link becomes a copy of the earlier entry that it names.
    // A symlink with an empty target, or a hard link to an unknown entry, gives no leaf.
    const leaf =
      entry.kind === 'symlink' ? entry.target && { target: entry.target } : tree.getLeaf(parseEntryPath(entry.target));
    if (!leaf) throw new Error(`the link ${quote(entry.path)} has no target`);
    tree.add(path, leaf);
  };

  try {
    for await (const entry of readArchive(archive, meter)) {
      signal.throwIfAborted();
      await addEntry(entry);
      await setImmediate();
    }
  } catch (error) {
    // A plain `Error` or INVALID_ARGUMENT is blamed on the archive. Any other `KilnError` keeps its own code.
    if (error instanceof KilnError && !hasCode(error, Code.INVALID_ARGUMENT)) throw error;
    throw new OriginError(Code.ABORTED, `cannot unpack the archive: ${errorMessage(error)}`);
  }
  await writer.flush();
  // `resolveSegments` splits a path into its names. It returns undefined if the path is absolute or leaves the root.
  const rootPath = resolveSegments([], directory);
  const directories = rootPath && tree.build(fn, rootPath);
  if (!directories) throw new OriginError(Code.NOT_FOUND, `the archive has no directory ${quote(directory)}`);
  for (const batch of splitIntoBatches(directories, BATCH_LIMITS)) await writeBlobs(blobs, batch, signal);
  // The root is the first directory.
  return directories[0].digest;
}

function parseEntryPath(path: string): string[] {
  const segments = path.includes('\0') || path.length > MAX_PATH_LENGTH ? undefined : resolveSegments([], path);
  if (!segments)
    throw new Error(
      `the path ${quote(path)} is not a valid path inside the archive, of at most ${MAX_PATH_LENGTH} characters`,
    );
  return segments;
}

/** Writes small files to the store in batches, so that they share one sync to disk. Call `flush` at the end. */
class BatchingWriter {
  readonly #options: UnpackArchiveOptions;
  readonly #pending: Blob[] = [];
  #bytes = 0;

  constructor(options: UnpackArchiveOptions) {
    this.#options = options;
  }

  async write(file: SpooledBlob): Promise<void> {
    if (file.digest.size > MAX_BATCHED_FILE_SIZE) return this.#options.blobs.write(file.stream(), this.#options.signal);
    this.#pending.push(verifyBlob(file.digest, await concatChunks(file.read())));
    this.#bytes += file.digest.size;
    if (this.#bytes >= BATCH_LIMITS.maxBytes || this.#pending.length >= BATCH_LIMITS.maxCount) await this.flush();
  }

  flush(): Promise<void> {
    this.#bytes = 0;
    return writeBlobs(this.#options.blobs, this.#pending.splice(0), this.#options.signal);
  }
}
