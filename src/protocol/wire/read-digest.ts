import { type Digest, digestFromHexBytes, parseDigest } from '../digest.ts';
import { type DigestFunction, inferDigestFunction } from '../digest-function.ts';
import { DigestSchema } from '../proto/reapi.ts';
import { type ByteSpan, delimitedTag, FieldCursor, varintTag, viewSpan } from './field-cursor.ts';
import { decodeMessage } from './messages.ts';

const HASH = delimitedTag(DigestSchema.field.hash);
const SIZE = varintTag(DigestSchema.field.sizeBytes);

/**
 * Decodes and validates a `Digest` from its protobuf bytes. The result is that of `parseDigest` on the decoded message,
 * but no intermediate string or BigInt is created. `name` identifies the field in errors.
 */
export function readDigest(encoded: ByteSpan | undefined, name: string, fn?: DigestFunction): Digest {
  const digest = encoded && readWellFormed(encoded, name, fn);
  // If the fast path fails, the slow path finds out what is wrong and throws an error that explains it.
  return digest ?? parseDigest(encoded && decodeMessage(DigestSchema, viewSpan(encoded), name), name, fn);
}

function readWellFormed(encoded: ByteSpan, name: string, fn: DigestFunction | undefined): Digest | undefined {
  let hashStart = 0;
  let hashLength = 0;
  let size = 0;
  for (const field = new FieldCursor(encoded, name); field.next(); ) {
    if (field.tag === SIZE) size = field.value;
    else if (field.tag === HASH) {
      hashStart = field.start;
      hashLength = field.end - field.start;
    }
  }
  const chosen = fn ?? inferDigestFunction(hashLength);
  return chosen?.hashLength === hashLength ? digestFromHexBytes(chosen, encoded.bytes, hashStart, size) : undefined;
}
