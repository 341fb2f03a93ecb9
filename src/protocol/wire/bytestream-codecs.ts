import {
  type ReadRequest,
  ReadRequestSchema,
  ReadResponseSchema,
  type WriteRequest,
  WriteRequestSchema,
  WriteResponseSchema,
} from '../proto/bytestream.ts';
import { type Codec, encodeMessage } from './codec.ts';
import { delimitedTag, FieldCursor, toSpan, varintTag, viewSpan } from './field-cursor.ts';
import { FieldWriter, varintFieldSize } from './field-writer.ts';

/*
 * Hand-written codecs for ByteStream's hot paths, where protobuf-es costs too much. `READ` and `WRITE` hold the wire
 * tags of each method's request and response fields.
 */

const READ = {
  name: delimitedTag(ReadRequestSchema.field.resourceName),
  offset: varintTag(ReadRequestSchema.field.readOffset),
  limit: varintTag(ReadRequestSchema.field.readLimit),
  data: delimitedTag(ReadResponseSchema.field.data),
};

const WRITE = {
  name: delimitedTag(WriteRequestSchema.field.resourceName),
  offset: varintTag(WriteRequestSchema.field.writeOffset),
  finish: varintTag(WriteRequestSchema.field.finishWrite),
  data: delimitedTag(WriteRequestSchema.field.data),
  committedSize: varintTag(WriteResponseSchema.field.committedSize),
};

const NO_BYTES = new Uint8Array(0);

/** The codec of ByteStream.Read. Each reply is the next chunk of the resource, which is sent without being copied. */
export const READ_CODEC: Codec<ReadRequest, Uint8Array> = {
  decode(bytes) {
    const request: ReadRequest = {
      $typeName: 'google.bytestream.ReadRequest',
      resourceName: '',
      readOffset: 0n,
      readLimit: 0n,
    };
    // The cursor steps through the encoded fields. 'request' names the message in errors.
    for (const field = new FieldCursor(toSpan(bytes), 'request'); field.next(); ) {
      if (field.tag === READ.name) request.resourceName = field.text();
      else if (field.tag === READ.offset) request.readOffset = field.int64();
      else if (field.tag === READ.limit) request.readLimit = field.int64();
    }
    return request;
  },

  encode(data) {
    const writer = new FieldWriter(varintFieldSize(data.length));
    // The writer holds only the field's tag and length. The data follows as a buffer of its own.
    writer.varint(READ.data, data.length);
    return [...writer.finish(), data];
  },
};

/** The codec of ByteStream.Write. The reply is the committed size. */
export const WRITE_CODEC: Codec<WriteRequest, number> = {
  decode(bytes) {
    const request: WriteRequest = {
      $typeName: 'google.bytestream.WriteRequest',
      resourceName: '',
      writeOffset: 0n,
      finishWrite: false,
      data: NO_BYTES,
    };
    for (const field = new FieldCursor(toSpan(bytes), 'request'); field.next(); ) {
      if (field.tag === WRITE.name) request.resourceName = field.text();
      else if (field.tag === WRITE.offset) request.writeOffset = field.int64();
      else if (field.tag === WRITE.finish) request.finishWrite = field.value !== 0;
      else if (field.tag === WRITE.data) request.data = viewSpan(field);
    }
    return request;
  },

  encode(size) {
    // The size is -1 for a compressed upload of a blob that was already stored, and `FieldWriter` cannot write a
    // negative number. It would also write a size of 0, which protobuf omits. Both cases therefore use protobuf-es.
    if (size <= 0) return [encodeMessage(WriteResponseSchema, { committedSize: BigInt(size) })];
    const writer = new FieldWriter(varintFieldSize(size));
    writer.varint(WRITE.committedSize, size);
    return writer.finish();
  },
};
