import { Code, hasCode } from '../../../lib/errors.ts';
import { blobNotFoundError } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { BlobStore, ReadOptions } from '../blob-store.ts';

/**
 * Reads a blob from the first store that can serve it. Throws NOT_FOUND only if every store reports that. It does not
 * fail over once it has yielded bytes, because those may be the bytes that turned out to be damaged.
 */
export async function* readFromAny(
  stores: readonly BlobStore[],
  digest: Digest,
  options: ReadOptions = {},
): AsyncGenerator<Uint8Array> {
  let failure: unknown = blobNotFoundError(digest);
  for (const store of stores) {
    let hasYielded = false;
    try {
      for await (const chunk of store.read(digest, options)) {
        hasYielded = true;
        yield chunk;
      }
      return;
    } catch (error) {
      if (hasYielded || options.signal?.aborted) throw error;
      if (!hasCode(error, Code.NOT_FOUND)) failure = error;
    }
  }
  throw failure;
}
