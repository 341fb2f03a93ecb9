import { SingleBar } from 'cli-progress';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { without } from '../../../lib/async/batches.ts';
import { passing } from '../../../lib/async/streams.ts';
import { formatSize } from '../../../lib/units.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';

/** Lends `work` a store that moves a bar on stderr as `digests` pass through it, if that is a terminal. */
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
    // Otherwise it turns the terminal's wrapping off, and Ctrl-C would leave it so.
    linewrap: true,
    gracefulExit: false,
  });
  // By digest, so that a transfer that is tried again is not counted twice.
  const done = new Map<string, number>();
  const reach = (digest: Digest, bytes = digest.size): void => {
    const before = done.get(formatDigest(digest)) ?? 0;
    done.set(formatDigest(digest), Math.max(before, bytes));
    bar.increment(Math.max(0, bytes - before));
  };
  bar.start(total, 0);
  try {
    return await work(observed(store, reach));
  } finally {
    bar.stop();
  }
}

function observed(store: BlobStore, reach: (digest: Digest, bytes?: number) => void): BlobStore {
  const counted = (digest: Digest, chunks: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> => {
    let bytes = 0;
    return passing(chunks, ({ length }) => {
      bytes += length;
      reach(digest, bytes);
    });
  };
  const after = async <T>(digests: readonly Digest[], outcome: Promise<T>): Promise<T> => {
    await outcome;
    for (const digest of digests) reach(digest);
    return outcome;
  };
  return {
    async findMissing(digests, signal) {
      const missing = await store.findMissing(digests, signal);
      for (const digest of without(digests, missing)) reach(digest);
      return missing;
    },
    read: (digest, options) => counted(digest, store.read(digest, options)),
    readMany: (digests, signal) => after(digests, store.readMany(digests, signal)),
    write: (blob, signal) =>
      after([blob.digest], store.write({ ...blob, chunks: counted(blob.digest, blob.chunks) } as BlobStream, signal)),
    writeMany: (blobs, signal) =>
      after(
        blobs.map(({ digest }) => digest),
        store.writeMany(blobs, signal),
      ),
  };
}
