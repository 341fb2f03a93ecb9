import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../core/bytes.ts';

export function encode<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  return asBuffer(toBinary(schema, create(schema, message)));
}

/** grpc-js is given bytes and gives bytes, so that a message that cannot be decoded gets Kiln's error, not its own. */
export const passBytes = (bytes: Buffer): Buffer => bytes;
