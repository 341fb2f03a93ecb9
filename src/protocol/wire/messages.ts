import { type DescMessage, fromBinary, type MessageShape, toBinary } from '@bufbuild/protobuf';
import { errorMessage, invalidArgument } from '../../lib/errors.ts';
import { type Blob, createBlob } from '../blob.ts';
import type { DigestFunction } from '../digest-function.ts';
import { hasTooManyParts, MAX_MESSAGE_PARTS } from './message-parts.ts';

/**
 * Decodes an untrusted message. Throws INVALID_ARGUMENT, naming `field`, if it is malformed, or has so many parts (such
 * as nested messages and list elements) that decoding would take too much memory.
 */
export function decodeMessage<Schema extends DescMessage>(
  schema: Schema,
  bytes: Uint8Array,
  field: string,
): MessageShape<Schema> {
  try {
    if (!hasTooManyParts(schema, bytes)) return fromBinary(schema, bytes);
  } catch (error) {
    throw invalidArgument(field, `not a valid ${schema.name} message (${errorMessage(error)})`);
  }
  throw invalidArgument(field, `the ${schema.name} message has over ${MAX_MESSAGE_PARTS} parts; this limit is fixed`);
}

/** Encodes a message canonically, and returns it as a blob. */
export function encodeAsBlob<Schema extends DescMessage>(
  fn: DigestFunction,
  schema: Schema,
  message: MessageShape<Schema>,
): Blob {
  return createBlob(fn, toBinary(schema, message));
}

/** Wraps an already encoded message in a `google.protobuf.Any`. */
export function packEncoded(schema: DescMessage, value: Uint8Array): { typeUrl: string; value: Uint8Array } {
  return { typeUrl: `type.googleapis.com/${schema.typeName}`, value };
}
