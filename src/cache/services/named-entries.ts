import { create } from '@bufbuild/protobuf';
import { computeDigest, type Digest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type ActionResult, ActionResultSchema } from '../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';
import type { ActionKey, CacheNamespace } from '../storage/action-cache.ts';

/*
 * A named entry is an action cache entry whose key is derived from a name, and whose outputs are its contents. Named
 * entries hold the values of the HTTP store under /kv/, the Remote Asset API's assets and the HTTP cache's records.
 * That makes them as durable, as shared and as bounded as results, and one whose contents were evicted is a miss.
 * Cache scopes apply to them as they do to results.
 */

/**
 * These names, and the way that `computeNamedKey` derives a key from them, are part of the stored format. A `kv` entry
 * is a value under /kv/, and an `asset` belongs to the Remote Asset API. The HTTP cache's clients send only hashes, so
 * its `size` entry gives a blob's size, and its `result` entry holds the result of an action whose size is unknown.
 * The one `purge-marker` entry holds the time of the latest purge.
 */
export type NamedEntryKind = 'kv' | 'size' | 'result' | 'asset' | 'purge-marker';

/**
 * Derives the action cache key of a named entry. The hashed bytes start with a zero, which no protobuf message does. So
 * no `Action` has this digest, and executing an action cannot overwrite the entry.
 */
export function computeNamedKey(
  { instance, scope }: CacheNamespace,
  fn: DigestFunction,
  kind: NamedEntryKind,
  ...name: unknown[]
): ActionKey {
  const digest = computeDigest(fn, Buffer.from(`\0${JSON.stringify([kind, ...name])}`));
  return { instance, digest, scope, isMutable: kind !== 'result' };
}

/** Creates an entry that holds one blob or, without a digest, an empty entry that reads as a miss. */
export function createBlobEntry(digest: Digest | undefined): ActionResult {
  return create(ActionResultSchema, {
    outputFiles: digest ? [{ path: 'value', digest: toDigestMessage(digest) }] : [],
  });
}

export function getEntryBlob(entry: EncodedResult | undefined, fn: DigestFunction): Digest | undefined {
  const [file] = entry?.files ?? [];
  // A file's `contents` is its encoded digest, which `readDigest` parses. An error calls it "the entry".
  return file && readDigest(file.contents, 'the entry', fn);
}
