import { mapSucceeded, tryOrError } from '../../lib/results.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import type { ScopeAllowances } from './scope-allowances.ts';
import { withSecretGuard } from './secret-guard.ts';

/**
 * Returns the store through which a caller must upload. It refuses a CI run's secrets, and charges the caller's cache
 * scope. For a caller with neither, it returns `store` itself.
 */
export function withUploadGuards(
  context: RequestContext,
  store: BlobStore,
  allowances: ScopeAllowances | undefined,
): BlobStore {
  const { scope } = context.identity;
  return withSecretGuard(context, scope && allowances ? withScopeAllowance(store, scope, allowances) : store);
}

/** Wraps a store so that each write is charged to a cache scope, and is refused if the scope has no room for it. */
export function withScopeAllowance(store: BlobStore, scope: Scope, allowances: ScopeAllowances): BlobStore {
  const { chunking } = store;
  const chargeFor = async ({ size }: Digest, write: () => Promise<void>): Promise<void> => {
    allowances.spend(scope, size);
    try {
      await write();
    } catch (error) {
      allowances.refund(scope, size);
      throw error;
    }
  };
  return {
    chunking: chunking && {
      ...chunking,
      // A store may keep a spliced blob whole, so all of it is charged.
      splice: (digest, chunks, signal) => chargeFor(digest, () => chunking.splice(digest, chunks, signal)),
    },
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),
    write: (blob, signal) => chargeFor(blob.digest, () => store.write(blob, signal)),

    writeMany(blobs, signal) {
      const charged = blobs.map((blob) =>
        tryOrError(() => {
          allowances.spend(scope, blob.digest.size);
          return blob;
        }),
      );
      return mapSucceeded(charged, (allowed) => store.writeMany(allowed, signal));
    },
  };
}
