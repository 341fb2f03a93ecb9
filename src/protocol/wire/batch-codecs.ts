import { toBinary } from '@bufbuild/protobuf';
import { invalidArgument, type KilnError } from '../../lib/errors.ts';
import {
  BatchReadBlobsRequestSchema,
  BatchReadBlobsResponse_ResponseSchema,
  BatchReadBlobsResponseSchema,
  BatchUpdateBlobsRequest_RequestSchema,
  BatchUpdateBlobsRequestSchema,
  BatchUpdateBlobsResponse_ResponseSchema,
  Compressor_Value,
} from '../proto/reapi.ts';
import { StatusSchema } from '../proto/status.ts';
import { errorToStatus } from '../status.ts';
import type { CasScope } from './cas-codecs.ts';
import type { Codec, EncodedMessage } from './codec.ts';
import { type ByteSpan, delimitedTag, FieldCursor, toSpan, varintTag, viewSpan } from './field-cursor.ts';
import { delimitedFieldSize, FieldWriter, varintFieldSize } from './field-writer.ts';

/*
 * The codecs of BatchReadBlobs and BatchUpdateBlobs. They leave each digest encoded, for the handler to parse: a
 * malformed digest must fail only its own item, and the reply must echo each digest exactly as it was sent.
 */

export interface BatchReadRequest extends CasScope {
  readonly digests: readonly ByteSpan[];
  readonly acceptsZstd: boolean;
}

export interface BlobUpdate {
  readonly digest: ByteSpan | undefined;
  readonly data: Uint8Array;
  readonly compressor: Compressor_Value;
}

export interface BatchUpdateRequest extends CasScope {
  readonly updates: readonly BlobUpdate[];
}

/** The outcome of one item of a batch. */
export interface BatchItemReply {
  readonly digest: ByteSpan | undefined;
  /** An encoded `google.rpc.Status`, from `encodeItemStatus`. */
  readonly status: Uint8Array;
  readonly data: Uint8Array;
  readonly compressor: Compressor_Value;
}

/**
 * More items than this do not fit in the 4 MiB to which clients limit a message. The count needs its own bound because
 * an item that fails costs far more memory than its bytes.
 */
const MAX_ITEMS = 120_000;
/** Up to this size, copying a blob into the reply is cheaper than sending it as a separate buffer. */
const MAX_COPIED_SIZE = 1024;
export const NO_BYTES = new Uint8Array(0);

const READ = {
  instance: delimitedTag(BatchReadBlobsRequestSchema.field.instanceName),
  digest: delimitedTag(BatchReadBlobsRequestSchema.field.digests),
  compressor: varintTag(BatchReadBlobsRequestSchema.field.acceptableCompressors),
  packedCompressors: delimitedTag(BatchReadBlobsRequestSchema.field.acceptableCompressors),
  digestFunction: varintTag(BatchReadBlobsRequestSchema.field.digestFunction),
  status: delimitedTag(BatchReadBlobsResponse_ResponseSchema.field.status),
};

const UPDATE = {
  instance: delimitedTag(BatchUpdateBlobsRequestSchema.field.instanceName),
  item: delimitedTag(BatchUpdateBlobsRequestSchema.field.requests),
  digestFunction: varintTag(BatchUpdateBlobsRequestSchema.field.digestFunction),
  digest: delimitedTag(BatchUpdateBlobsRequest_RequestSchema.field.digest),
  data: delimitedTag(BatchUpdateBlobsRequest_RequestSchema.field.data),
  compressor: varintTag(BatchUpdateBlobsRequest_RequestSchema.field.compressor),
  status: delimitedTag(BatchUpdateBlobsResponse_ResponseSchema.field.status),
};

/** These fields have the same numbers in the replies of both methods. Only a read's reply has data or a compressor. */
const REPLY = {
  item: delimitedTag(BatchReadBlobsResponseSchema.field.responses),
  digest: delimitedTag(BatchReadBlobsResponse_ResponseSchema.field.digest),
  data: delimitedTag(BatchReadBlobsResponse_ResponseSchema.field.data),
  compressor: varintTag(BatchReadBlobsResponse_ResponseSchema.field.compressor),
};

export const BATCH_READ_CODEC: Codec<BatchReadRequest, readonly BatchItemReply[]> = {
  decode(bytes) {
    const request = { instanceName: '', digestFunction: 0, digests: [] as ByteSpan[], acceptsZstd: false };
    let count = 0;
    for (const field = new FieldCursor(toSpan(bytes), 'request'); field.next(); ) {
      if (field.tag === READ.digest && ++count <= MAX_ITEMS) request.digests.push(field.span());
      else if (field.tag === READ.instance) request.instanceName = field.text();
      else if (field.tag === READ.digestFunction) request.digestFunction = field.int32();
      else if (field.tag === READ.compressor) request.acceptsZstd ||= field.value === Compressor_Value.ZSTD;
      else if (field.tag === READ.packedCompressors) request.acceptsZstd ||= includesZstd(field);
    }
    checkItemCount('digests', count);
    return request;
  },

  encode: (items) => encodeItems(items, READ.status),
};

export const BATCH_UPDATE_CODEC: Codec<BatchUpdateRequest, readonly BatchItemReply[]> = {
  decode(bytes) {
    const request = { instanceName: '', digestFunction: 0, updates: [] as BlobUpdate[] };
    let count = 0;
    for (const field = new FieldCursor(toSpan(bytes), 'request'); field.next(); ) {
      if (field.tag === UPDATE.item && ++count <= MAX_ITEMS) request.updates.push(readUpdate(field.enter()));
      else if (field.tag === UPDATE.instance) request.instanceName = field.text();
      else if (field.tag === UPDATE.digestFunction) request.digestFunction = field.int32();
    }
    checkItemCount('requests', count);
    return request;
  },

  encode: (items) => encodeItems(items, UPDATE.status),
};

/** Encodes an item's status. The status OK has no fields set, so its encoding is empty. */
export function encodeItemStatus(failure: KilnError | undefined): Uint8Array {
  return failure ? toBinary(StatusSchema, errorToStatus(failure)) : NO_BYTES;
}

function readUpdate(field: FieldCursor): BlobUpdate {
  let digest: ByteSpan | undefined;
  let data: Uint8Array = NO_BYTES;
  let compressor = Compressor_Value.IDENTITY;
  while (field.next()) {
    if (field.tag === UPDATE.digest) digest = field.span();
    // The cursor is itself the span of its current field, so this takes the data without copying it.
    else if (field.tag === UPDATE.data) data = viewSpan(field);
    else if (field.tag === UPDATE.compressor) compressor = field.int32();
  }
  return { digest, data, compressor };
}

/** Searches a packed list of varints. A byte starts a value if it is the first, or the byte before it is under 128. */
function includesZstd(packed: ByteSpan): boolean {
  return viewSpan(packed).some((byte, at, all) => byte === Compressor_Value.ZSTD && (all[at - 1] ?? 0) < 128);
}

function checkItemCount(field: string, count: number): void {
  if (count > MAX_ITEMS) {
    throw invalidArgument(field, `a batch has at most ${MAX_ITEMS} items, not ${count}; split it into several calls`);
  }
}

function encodeItems(items: readonly BatchItemReply[], statusTag: number): EncodedMessage {
  const writer = new FieldWriter(
    items.reduce((sum, item) => sum + delimitedFieldSize(itemSize(item)) - attachedSize(item), 0),
  );
  for (const item of items) {
    const { digest, data, status, compressor } = item;
    // This writes the item's tag and length. Its fields follow.
    writer.varint(REPLY.item, itemSize(item));
    if (digest) writer.span(REPLY.digest, digest);
    if (attachedSize(item) > 0) writer.attach(REPLY.data, data);
    else if (data.length > 0) writer.bytes(REPLY.data, data);
    writer.bytes(statusTag, status);
    if (compressor > 0) writer.varint(REPLY.compressor, compressor);
  }
  return writer.finish();
}

/** Returns how many of an item's bytes are sent as a separate buffer instead of being copied. */
function attachedSize({ data }: BatchItemReply): number {
  return data.length > MAX_COPIED_SIZE ? data.length : 0;
}

function itemSize({ digest, data, status, compressor }: BatchItemReply): number {
  return (
    (digest ? delimitedFieldSize(digest.end - digest.start) : 0) +
    (data.length > 0 ? delimitedFieldSize(data.length) : 0) +
    delimitedFieldSize(status.length) +
    (compressor > 0 ? varintFieldSize(compressor) : 0)
  );
}
