import { Code, KilnError } from '../../lib/errors.ts';
import { type CallPort, fromPlainError, type PlainError, toPlainError } from '../../lib/threads/call-port.ts';
import type { ByteRange } from '../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { BlobReader, BlobsByInstance } from '../explain/action-reader.ts';
import { type JournalMethods, serveJournal } from '../requests/journal-calls.ts';
import type { RequestJournal } from '../requests/journals.ts';

/*
 * The CAS and the journal stay on the serving thread, and the analysis thread calls them through its port. This file has
 * both ends. Digests travel as text.
 */

type DigestList = { instance: string; digests: string[] };

export type StorageMethods = JournalMethods & {
  findMissing(request: DigestList, signal: AbortSignal): Promise<string[]>;
  readMany(request: DigestList, signal: AbortSignal): Promise<(Uint8Array | undefined | PlainError)[]>;
  /** Returns the number of a stream, which the caller must close. */
  openStream(request: { instance: string; digest: string; range?: ByteRange }): number;
  /** Returns the stream's next chunk, or undefined at its end. Nothing is read ahead of these calls. */
  readStream(stream: number, signal: AbortSignal): Promise<Uint8Array | undefined>;
  closeStream(stream: number): void;
};

type StoragePort = Pick<CallPort<StorageMethods>, 'call' | 'notify'>;

interface OpenStream {
  readonly chunks: AsyncIterator<Uint8Array>;
  readonly controller: AbortController;
}

const toDigest = (text: string): Digest => parseDigestText(text, 'digest');

/** The serving thread's end. An instance that has no CAS has no blobs. Disposal closes the streams that are left open. */
export function serveStorage(
  getBlobStore: BlobsByInstance,
  journal: RequestJournal,
): { methods: StorageMethods } & Disposable {
  const streams = new Map<number, OpenStream>();
  let nextStream = 0;
  const closeStream = (number: number): void => {
    const stream = streams.get(number);
    streams.delete(number);
    stream?.controller.abort();
    // Nobody is left to hear of a failure.
    stream?.chunks.return?.().catch(() => {});
  };
  const methods: StorageMethods = {
    findMissing: async ({ instance, digests }, signal) =>
      (await getBlobStore(instance)?.findMissing(digests.map(toDigest), signal))?.map(formatDigest) ?? digests,
    async readMany({ instance, digests }, signal) {
      const outcomes = await getBlobStore(instance)?.readMany(digests.map(toDigest), signal);
      if (!outcomes) return digests.map(() => undefined);
      return outcomes.map((outcome) => (outcome instanceof KilnError ? toPlainError(outcome) : outcome));
    },
    openStream({ instance, digest, range }) {
      const controller = new AbortController();
      const source = getBlobStore(instance)?.read(toDigest(digest), { range, signal: controller.signal });
      if (!source) throw new KilnError(Code.NOT_FOUND, `the blob ${digest} was not found`);
      streams.set(nextStream, { chunks: source[Symbol.asyncIterator](), controller });
      return nextStream++;
    },
    async readStream(number, signal) {
      signal.addEventListener('abort', () => streams.get(number)?.controller.abort(signal.reason));
      return (await streams.get(number)?.chunks.next())?.value;
    },
    closeStream,
    ...serveJournal(() => journal),
  };
  return {
    methods,
    [Symbol.dispose]() {
      for (const number of streams.keys()) closeStream(number);
    },
  };
}

export function createPortBlobReader(port: StoragePort, instance: string): BlobReader {
  return {
    findMissing: async (digests, signal) =>
      (await port.call('findMissing', { instance, digests: digests.map(formatDigest) }, signal)).map(toDigest),
    async readMany(digests, signal) {
      const outcomes = await port.call('readMany', { instance, digests: digests.map(formatDigest) }, signal);
      return outcomes.map((outcome) => (!outcome || outcome instanceof Uint8Array ? outcome : fromPlainError(outcome)));
    },
    async *read(digest, { range, signal = new AbortController().signal } = {}) {
      const stream = await port.call('openStream', { instance, digest: formatDigest(digest), range });
      try {
        for (;;) {
          const chunk = await port.call('readStream', stream, signal);
          if (!chunk) return;
          yield chunk;
        }
      } finally {
        port.notify('closeStream', stream);
      }
    },
  };
}
