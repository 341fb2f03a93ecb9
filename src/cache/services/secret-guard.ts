import { yieldIfDue } from '../../lib/async/yield.ts';
import { type SecretFinding, SecretScanner, UNSEARCHABLE_REASONS } from '../../lib/crypto/secret-scanner.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { mapSucceeded } from '../../lib/results.ts';
import { type Blob, verifyStream } from '../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { BlobStore } from '../storage/blob-store.ts';

/**
 * Wraps a store so that it rejects any blob that contains one of the caller's secrets, plainly or under zstd or gzip.
 * That keeps a CI run from leaking a secret into the cache, for example in a test log, a command or Bazel's execution
 * log. For a caller with no secrets, returns `store` itself.
 */
export function withSecretGuard(context: RequestContext, store: BlobStore): BlobStore {
  // `masker` finds the secrets of the CI run that is calling. Other callers have none.
  const { masker } = context.identity;
  if (!masker) return store;
  const { chunking } = store;
  // A call's blobs are scanned one at a time, so it holds only the memory that the most demanding one needs.
  let reserved = 0;
  const createScanner = (signal: AbortSignal | undefined): SecretScanner => {
    let needed = 0;
    const reserve = (bytes: number): void => {
      needed += bytes;
      if (needed > reserved) context.reserve(needed - reserved);
      reserved = Math.max(reserved, needed);
    };
    return new SecretScanner(masker, { reserve, signal });
  };

  /** Passes each chunk on only after it has been scanned. */
  async function* scanChunks(
    digest: Digest,
    chunks: AsyncIterable<Uint8Array>,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<Uint8Array> {
    using scanner = createScanner(signal);
    for await (const chunk of chunks) {
      const finding = await scanner.push(chunk);
      if (finding) throw createSecretError(digest, finding);
      yield chunk;
    }
  }

  async function* readInOrder(digests: readonly Digest[], signal: AbortSignal | undefined): AsyncGenerator<Uint8Array> {
    for (const digest of digests) yield* store.read(digest, { signal });
  }

  return {
    chunking: chunking && {
      ...chunking,
      // Each chunk is already stored and may be clean by itself, while the joined blob holds a secret.
      async splice(digest, chunks, signal) {
        for await (const _ of scanChunks(digest, readInOrder(chunks, signal), signal)) await yieldIfDue();
        await chunking.splice(digest, chunks, signal);
      },
    },
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),

    write({ digest, chunks }, signal) {
      // A store accepts only a verified stream, and scanning makes a new stream, so it is verified again.
      return store.write(verifyStream(digest, scanChunks(digest, chunks, signal)), signal);
    },

    async writeMany(blobs, signal) {
      const checked: (Blob | KilnError)[] = [];
      for (const blob of blobs) {
        using scanner = createScanner(signal);
        const finding = await scanner.push(blob.data);
        checked.push(finding ? createSecretError(blob.digest, finding) : blob);
        await yieldIfDue();
      }
      // `mapSucceeded` writes only the blobs, and leaves each error in its position among the outcomes.
      return mapSucceeded(checked, (clean) => store.writeMany(clean, signal));
    },
  };
}

function createSecretError(digest: Digest, finding: SecretFinding): KilnError {
  const problem =
    finding === 'secret'
      ? 'holds a secret of this run, which anyone who reads the cache could see; keep secrets out of commands, outputs and logs'
      : `cannot be checked for this run's secrets, because it ${UNSEARCHABLE_REASONS[finding]}; upload it from a build that has no secrets`;
  return new KilnError(Code.PERMISSION_DENIED, `blob ${formatDigest(digest)} ${problem}`);
}
