import { create } from '@bufbuild/protobuf';
import { computeDigest, type Digest, toDigestMessage } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import { type ActionResult, ActionResultSchema } from '../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';
import type { ActionKey } from '../storage/action-cache.ts';

/*
 * Values of /kv/, assets and the like are kept as action results whose outputs are their contents. They are then as
 * durable, as shared and as bounded as results are, and one that has lost its contents is a miss.
 */

/** The names of these kinds, and the way that a key is made of them, are part of the stored format. */
export type NamedEntryKind = 'kv' | 'size' | 'result' | 'asset';

/** No message starts with a zero byte, so no `Action` has such a digest, and running one cannot write the entry. */
export function computeNamedKey(
  instance: string,
  fn: DigestFunction,
  kind: NamedEntryKind,
  ...name: unknown[]
): ActionKey {
  return { instance, digest: computeDigest(fn, Buffer.from(`\0${JSON.stringify([kind, ...name])}`)) };
}

/** An entry for one blob, or for none. */
export function createBlobEntry(digest: Digest | undefined): ActionResult {
  return create(ActionResultSchema, {
    outputFiles: digest ? [{ path: 'value', digest: toDigestMessage(digest) }] : [],
  });
}

export function getEntryBlob(entry: EncodedResult | undefined, fn: DigestFunction): Digest | undefined {
  const [file] = entry?.files ?? [];
  return file && readDigest(file.contents, 'the entry', fn);
}
