import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type Digest, parseDigest } from '../../protocol/digest.ts';
import { findDigestFunction } from '../../protocol/digest-function.ts';

/** Empty for a function that a hash's length tells, which leaves BuildGrid's names as they are. */
export function formatFunctionSuffix({ fn }: Digest): string {
  return fn.inferred ? '' : `.${fn.name}`;
}

/** `HASH_SIZE`, as BuildGrid names a blob in S3 and Redis. */
export function formatObjectName(digest: Digest): string {
  return `${digest.hash}_${digest.size}${formatFunctionSuffix(digest)}`;
}

/** Undefined for a name that is not a blob's. A bucket or a database may hold other things too. */
export function parseObjectName(name: string): Digest | undefined {
  const [, hash, size, suffix] = /^([0-9a-f]+)_(0|[1-9]\d{0,14})(?:\.(\w+))?$/.exec(name) ?? [];
  if (!hash || !size) return undefined;
  const digest = tryOrError(() =>
    parseDigest({ hash, sizeBytes: BigInt(size) }, 'name', findDigestFunction(suffix ?? '')),
  );
  return digest instanceof KilnError || formatObjectName(digest) !== name ? undefined : digest;
}
