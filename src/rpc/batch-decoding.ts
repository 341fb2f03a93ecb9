import type { DescField, DescMessage, Message } from '@bufbuild/protobuf';
import { WireType } from '@bufbuild/protobuf/wire';
import { LARGEST_UNCOUNTED } from '../core/message-parts.ts';
import { decodeMessage } from '../core/messages.ts';
import { WireCursor } from '../core/wire-cursor.ts';
import {
  BatchReadBlobsRequestSchema,
  type BatchUpdateBlobsRequest_Request,
  BatchUpdateBlobsRequestSchema,
  type Digest,
  FindMissingBlobsRequestSchema,
} from '../proto/reapi.ts';

/*
 * The items of the CAS's batches are read here, several times faster than by the library. This knows only the form that
 * encoders give them: the fields in order, and none that is unknown. Any other is left to the library.
 */

const NO_BYTES = new Uint8Array(0);

/** Gives nothing, or stops elsewhere than at `end`, if the item has another form. */
type ItemReader = (cursor: WireCursor, end: number) => Message | undefined;

function readDigest(cursor: WireCursor, end: number): Digest | undefined {
  if (!cursor.enter(1, WireType.LengthDelimited, end)) return undefined;
  const hashEnd = cursor.end();
  if (hashEnd > end) return undefined;
  const hash = cursor.bytes.toString(undefined, cursor.at, hashEnd);
  // It stands for bytes that are not UTF-8.
  if (hash.includes('\uFFFD')) return undefined;
  cursor.at = hashEnd;
  const sizeBytes = cursor.enter(2, WireType.Varint, end) ? BigInt(cursor.varint()) : 0n;
  return { $typeName: 'build.bazel.remote.execution.v2.Digest', hash, sizeBytes };
}

function readUpdate(cursor: WireCursor, end: number): BatchUpdateBlobsRequest_Request | undefined {
  if (!cursor.enter(1, WireType.LengthDelimited, end)) return undefined;
  const digestEnd = cursor.end();
  const digest = digestEnd <= end && readDigest(cursor, digestEnd);
  if (!digest || cursor.at !== digestEnd) return undefined;
  let data: Uint8Array = NO_BYTES;
  if (cursor.enter(2, WireType.LengthDelimited, end)) {
    const dataEnd = cursor.end();
    data = cursor.bytes.subarray(cursor.at, dataEnd);
    cursor.at = dataEnd;
  }
  const compressor = cursor.enter(3, WireType.Varint, end) ? cursor.varint() | 0 : 0;
  return { $typeName: 'build.bazel.remote.execution.v2.BatchUpdateBlobsRequest.Request', digest, data, compressor };
}

const BATCHES = new Map<DescMessage, [list: DescField, readItem: ItemReader]>([
  [FindMissingBlobsRequestSchema, [FindMissingBlobsRequestSchema.field.blobDigests, readDigest]],
  [BatchReadBlobsRequestSchema, [BatchReadBlobsRequestSchema.field.digests, readDigest]],
  [BatchUpdateBlobsRequestSchema, [BatchUpdateBlobsRequestSchema.field.requests, readUpdate]],
]);

export function decodeRequest(schema: DescMessage, bytes: Buffer): Message {
  // A larger one goes to the library too, by way of the limit on a message's parts.
  const batch = bytes.length <= LARGEST_UNCOUNTED && BATCHES.get(schema);
  return (batch && decodeBatch(schema, bytes, ...batch)) || decodeMessage(schema, bytes, 'request');
}

/** The instance's name comes before the list in each of these requests. */
function decodeBatch(schema: DescMessage, bytes: Buffer, list: DescField, readItem: ItemReader): Message | undefined {
  const cursor = new WireCursor(bytes);
  if (cursor.enter(1, WireType.LengthDelimited, bytes.length)) cursor.at = cursor.end();
  const [start, items]: [number, Message[]] = [cursor.at, []];
  while (cursor.enter(list.number, WireType.LengthDelimited, bytes.length)) {
    const end = cursor.end();
    const item = end <= bytes.length && readItem(cursor, end);
    if (!item || cursor.at !== end) return undefined;
    items.push(item);
  }
  const rest = decodeMessage(schema, Buffer.concat([bytes.subarray(0, start), bytes.subarray(cursor.at)]), 'request');
  const later: Message[] = Reflect.get(rest, list.localName);
  return Object.assign(rest, { [list.localName]: items.concat(later) });
}
