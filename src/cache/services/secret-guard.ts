import { tapChunks } from '../../lib/async/streams.ts';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { MaskedStream } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { mapSucceeded } from '../../lib/results.ts';
import { verifyStream } from '../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { BlobStore } from '../storage/blob-store.ts';

/**
 * Wraps a store so that it rejects any blob that contains one of the caller's secrets. That keeps a CI run from leaking
 * a secret into the cache, for example in a test log or a command. For a caller with no secrets, returns `store`
 * itself.
 */
export function withSecretGuard({ identity: { masker } }: RequestContext, store: BlobStore): BlobStore {
  // `masker` finds the secrets of the CI run that is calling. Other callers have none.
  if (!masker) return store;
  const { chunking } = store;
  // A scanner must be given a blob's bytes in order, so that it can find a secret that spans two chunks.
  const createScanner = (digest: Digest): ((data: Uint8Array) => void) => {
    const stream = new MaskedStream(masker);
    return (data) => {
      stream.push(data);
      if (stream.hasMasked) throw createSecretError(digest);
    };
  };
  return {
    chunking: chunking && {
      ...chunking,
      // Each chunk is already stored and may be clean by itself, while the joined blob holds a secret.
      async splice(digest, chunks, signal) {
        const scan = createScanner(digest);
        for (const chunk of chunks) {
          for await (const data of store.read(chunk, { signal })) scan(data);
          await yieldIfDue();
        }
        await chunking.splice(digest, chunks, signal);
      },
    },
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),

    write({ digest, chunks }, signal) {
      // A store accepts only a verified stream, and scanning makes a new stream, so it is verified again.
      return store.write(verifyStream(digest, tapChunks(chunks, createScanner(digest))), signal);
    },

    writeMany(blobs, signal) {
      const checked = blobs.map((blob) => (masker.containsSecret(blob.data) ? createSecretError(blob.digest) : blob));
      // `mapSucceeded` writes only the blobs, and leaves each error in its position among the outcomes.
      return mapSucceeded(checked, (clean) => store.writeMany(clean, signal));
    },
  };
}

function createSecretError(digest: Digest): KilnError {
  return new KilnError(
    Code.PERMISSION_DENIED,
    `blob ${formatDigest(digest)} holds a secret of this run, which anyone who reads the cache could see; keep secrets out of commands, outputs and logs`,
  );
}
