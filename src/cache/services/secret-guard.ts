import { pace } from '../../lib/async/pace.ts';
import { passing } from '../../lib/async/streams.ts';
import { MaskedStream } from '../../lib/crypto/masking.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { applyToSucceeded } from '../../lib/outcomes.ts';
import { verifyStream } from '../../protocol/blob.ts';
import { type Digest, formatDigest } from '../../protocol/digest.ts';
import type { Visit } from '../../transport/admission/visit.ts';
import type { BlobStore } from '../storage/blob-store.ts';

/** The store as a caller may write to it. A run that has secrets cannot store one, as in a test's log or a command. */
export function guardedFor({ identity: { masker } }: Visit, store: BlobStore): BlobStore {
  if (!masker) return store;
  const { chunking } = store;
  /** Is given a blob's bytes in order. */
  const watch = (digest: Digest): ((data: Uint8Array) => void) => {
    const seen = new MaskedStream(masker);
    return (data) => {
      seen.push(data);
      if (seen.hasMasked) throw holdsSecret(digest);
    };
  };
  return {
    chunking: chunking && {
      ...chunking,
      async splice(digest, chunks, signal) {
        const see = watch(digest);
        for (const chunk of chunks) {
          for await (const data of store.read(chunk, { signal })) see(data);
          await pace();
        }
        await chunking.splice(digest, chunks, signal);
      },
    },
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),

    write({ digest, chunks }, signal) {
      return store.write(verifyStream(digest, passing(chunks, watch(digest))), signal);
    },

    writeMany(blobs, signal) {
      const checked = blobs.map((blob) => (masker.isIn(blob.data) ? holdsSecret(blob.digest) : blob));
      return applyToSucceeded(checked, (clean) => store.writeMany(clean, signal));
    },
  };
}

function holdsSecret(digest: Digest): KilnError {
  return new KilnError(
    Code.PERMISSION_DENIED,
    `blob ${formatDigest(digest)} holds a secret of this run, and whoever reads the cache could see it`,
  );
}
