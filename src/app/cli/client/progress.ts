import { SingleBar } from 'cli-progress';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { excluding } from '../../../lib/async/batches.ts';
import { tapChunks } from '../../../lib/async/streams.ts';
import { formatSize } from '../../../lib/units.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';

/**
 * Runs `work` with a wrapper of `store` that updates a progress bar on stderr as `digests` are transferred. There is no
 * bar unless stderr is a terminal.
 */
export async function withProgress<T>(
  store: BlobStore,
  { verb, digests }: { verb: string; digests: readonly Digest[] },
  work: (store: BlobStore) => Promise<T>,
): Promise<T> {
  const total = uniqueDigests(digests).reduce((sum, { size }) => sum + size, 0);
  if (!process.stderr.isTTY || total === 0) return work(store);
  const bar = new SingleBar({
    stream: process.stderr,
    format: `${verb} [{bar}] {value} of {total}`,
    formatValue: (value, _, type) => (type === 'value' || type === 'total' ? formatSize(value) : String(value)),
    barsize: 30,
    clearOnComplete: true,
    // By default cli-progress turns off the terminal's line wrapping, and Ctrl-C would leave it off.
    linewrap: true,
    // This keeps cli-progress from installing its own handlers for SIGINT and SIGTERM.
    gracefulExit: false,
  });
  // Progress is tracked per digest, so that a retried transfer is not counted twice.
  const bytesByDigest = new Map<string, number>();
  const onProgress = (digest: Digest, bytes = digest.size): void => {
    const before = bytesByDigest.get(formatDigest(digest)) ?? 0;
    bytesByDigest.set(formatDigest(digest), Math.max(before, bytes));
    bar.increment(Math.max(0, bytes - before));
  };
  bar.start(total, 0);
  try {
    return await work(observeTransfers(store, onProgress));
  } finally {
    bar.stop();
  }
}

/**
 * Wraps a store to report the bytes transferred so far for each blob. A report with no `bytes` marks a blob as done.
 */
function observeTransfers(store: BlobStore, onProgress: (digest: Digest, bytes?: number) => void): BlobStore {
  const countBytes = (digest: Digest, chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> => {
    let bytes = 0;
    return tapChunks(chunks, ({ length }) => {
      bytes += length;
      onProgress(digest, bytes);
    });
  };
  const reportWhenDone = async <T>(digests: readonly Digest[], outcome: Promise<T>): Promise<T> => {
    await outcome;
    for (const digest of digests) onProgress(digest);
    return outcome;
  };
  return {
    async findMissing(digests, signal) {
      const missing = await store.findMissing(digests, signal);
      // A blob that the server already has needs no transfer, so it counts as done.
      for (const digest of excluding(digests, missing)) onProgress(digest);
      return missing;
    },
    read: (digest, options) => countBytes(digest, store.read(digest, options)),
    readMany: (digests, signal) => reportWhenDone(digests, store.readMany(digests, signal)),
    write: (blob, signal) =>
      reportWhenDone(
        [blob.digest],
        store.write({ ...blob, chunks: countBytes(blob.digest, blob.chunks) } as BlobStream, signal),
      ),
    writeMany: (blobs, signal) =>
      reportWhenDone(
        blobs.map(({ digest }) => digest),
        store.writeMany(blobs, signal),
      ),
  };
}
