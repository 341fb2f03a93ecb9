import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../core/bytes.ts';
import { type ReadResponse, ReadResponseSchema } from '../proto/bytestream.ts';

const READ_DATA_TAG = (ReadResponseSchema.field.data.number << 3) | 2;

export function encode<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  return asBuffer(toBinary(schema, create(schema, message)));
}

/** A message of ByteStream's `Read` is its bytes behind a tag and a length, so those need not be copied. */
export function encodeInParts(schema: DescMessage, message: MessageInitShape<DescMessage>): [Uint8Array, Uint8Array?] {
  if (schema !== ReadResponseSchema) return [encode(schema, message)];
  const { data } = message as ReadResponse;
  const head = [READ_DATA_TAG];
  let rest = data.length;
  for (; rest > 127; rest >>>= 7) head.push((rest & 127) | 128);
  return [Uint8Array.of(...head, rest), data];
}

/** grpc-js is given bytes and gives bytes, so that a message that cannot be decoded gets Kiln's error, not its own. */
export const passBytes = (bytes: Buffer): Buffer => bytes;
