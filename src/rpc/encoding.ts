import { create, type DescMessage, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { asBuffer } from '../core/bytes.ts';
import { onceIfFrozen } from '../core/frozen.ts';
import { type ReadResponse, ReadResponseSchema } from '../proto/bytestream.ts';
import {
  type ActionResult,
  ActionResultSchema,
  type BatchReadBlobsResponse,
  BatchReadBlobsResponseSchema,
  type BatchUpdateBlobsResponse,
  BatchUpdateBlobsResponseSchema,
  type Digest,
  type FindMissingBlobsResponse,
  FindMissingBlobsResponseSchema,
} from '../proto/reapi.ts';
import { type Status, StatusSchema } from '../proto/status.ts';
import { FieldWriter, fieldSize, varintSize } from './field-writer.ts';

type Parts = [head: Uint8Array, body?: Uint8Array];

export function encode<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): Buffer {
  return asBuffer(toBinary(schema, create(schema, message)));
}

/** The replies that carry most of a cache's traffic are written here, into one buffer of the right size or none. */
const SHORTCUTS = new Map<DescMessage, (reply: never) => Parts>([
  [ReadResponseSchema, encodeRead],
  [FindMissingBlobsResponseSchema, encodeMissing],
  [BatchReadBlobsResponseSchema, encodeBatchRead],
  [BatchUpdateBlobsResponseSchema, encodeBatchUpdate],
  [ActionResultSchema, onceIfFrozen((result: ActionResult): Parts => [encode(ActionResultSchema, result)])],
]);

export function encodeReply(schema: DescMessage, reply: MessageInitShape<DescMessage>): Parts {
  return SHORTCUTS.get(schema)?.(reply as never) ?? [encode(schema, reply)];
}

/** grpc-js is given bytes and gives bytes, so that a message that cannot be decoded gets Kiln's error, not its own. */
export const passBytes = (bytes: Buffer): Buffer => bytes;

function encodeRead({ data }: ReadResponse): Parts {
  const writer = new FieldWriter(1 + varintSize(data.length));
  writer.begin(ReadResponseSchema.field.data.number, data.length);
  return [writer.finish(), data];
}

function encodeMissing({ missingBlobDigests: digests = [] }: Partial<FindMissingBlobsResponse>): Parts {
  const writer = new FieldWriter(digests.reduce((sum, digest) => sum + fieldSize(digestSize(digest)), 0));
  for (const digest of digests) writeDigest(writer, 2, digest);
  return [writer.finish()];
}

function encodeBatchUpdate({ responses = [] }: Partial<BatchUpdateBlobsResponse>): Parts {
  return encodeOutcomes(responses, 2);
}

function encodeBatchRead({ responses = [] }: Partial<BatchReadBlobsResponse>): Parts {
  return encodeOutcomes(responses, 3);
}

interface Outcome {
  readonly digest?: Digest;
  readonly data?: Uint8Array;
  readonly status?: Status;
  readonly compressor?: number;
}

function encodeOutcomes(outcomes: readonly Outcome[], statusField: number): Parts {
  const statuses = outcomes.map(({ status }) => status && encodeStatus(status));
  const sizes = outcomes.map(
    ({ digest, data, compressor }, place) =>
      (digest ? fieldSize(digestSize(digest)) : 0) +
      (data?.length ? fieldSize(data.length) : 0) +
      (statuses[place] ? fieldSize(statuses[place].length) : 0) +
      (compressor ? 1 + varintSize(compressor) : 0),
  );
  const writer = new FieldWriter(sizes.reduce((sum, size) => sum + fieldSize(size), 0));
  outcomes.forEach(({ digest, data, compressor }, place) => {
    writer.begin(1, sizes[place] as number);
    if (digest) writeDigest(writer, 1, digest);
    if (data?.length) writer.bytes(2, data);
    if (statuses[place]) writer.bytes(statusField, statuses[place]);
    if (compressor) writer.number(4, compressor);
  });
  return [writer.finish()];
}

const encodeStatus = onceIfFrozen((status: Status) => encode(StatusSchema, status));

function digestSize({ hash, sizeBytes }: Digest): number {
  return (hash ? fieldSize(Buffer.byteLength(hash)) : 0) + (sizeBytes ? 1 + varintSize(sizeBytes) : 0);
}

function writeDigest(writer: FieldWriter, field: number, digest: Digest): void {
  writer.begin(field, digestSize(digest));
  if (digest.hash) writer.text(1, digest.hash);
  if (digest.sizeBytes) writer.number(2, digest.sizeBytes);
}
