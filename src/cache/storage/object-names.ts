import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type Digest, parseDigest } from '../../protocol/digest.ts';
import { findDigestFunction } from '../../protocol/digest-function.ts';

/**
 * Returns a suffix such as `.blake3` for a digest function that cannot be inferred from the hash's length. Other
 * functions get none, which keeps their names compatible with BuildGrid's.
 */
export function formatFunctionSuffix({ fn }: Digest): string {
  return fn.inferred ? '' : `.${fn.name}`;
}

/** Returns `HASH_SIZE`, the name that BuildGrid gives a blob in S3 and Redis. */
export function formatObjectName(digest: Digest): string {
  return `${digest.hash}_${digest.size}${formatFunctionSuffix(digest)}`;
}

/**
 * Parses an object name. Returns undefined for any other string, since a bucket or database may hold other data too.
 */
export function parseObjectName(name: string): Digest | undefined {
  const [, hash, size, suffix] = /^([0-9a-f]+)_(0|[1-9]\d{0,14})(?:\.(\w+))?$/.exec(name) ?? [];
  if (!hash || !size) return undefined;
  // With no suffix, `findDigestFunction` finds nothing, and `parseDigest` infers the function from the hash's length.
  const digest = tryOrError(() =>
    parseDigest({ hash, sizeBytes: BigInt(size) }, 'name', findDigestFunction(suffix ?? '')),
  );
  // Formatting the digest again rejects a name with an unknown or needless suffix.
  return digest instanceof KilnError || formatObjectName(digest) !== name ? undefined : digest;
}

/** Turns a config's directory in a bucket into the start of its objects' keys: `/a/b/` gives `a/b/`. */
export function formatKeyDirectory(directory: string): string {
  const path = directory.replace(/^\/+|\/+$/g, '');
  return path && `${path}/`;
}
