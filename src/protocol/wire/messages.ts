import { create, type DescMessage, fromBinary, type MessageShape, toBinary } from '@bufbuild/protobuf';
import { anyIs, anyPack } from '@bufbuild/protobuf/wkt';
import type { QueueLimit } from '../../lib/async/serial-queue.ts';
import { Code, errorMessage, invalidArgument, KilnError } from '../../lib/errors.ts';
import { type Blob, createBlob } from '../blob.ts';
import { type Digest, formatDigest, uniqueDigests } from '../digest.ts';
import type { DigestFunction } from '../digest-function.ts';
import { PreconditionFailureSchema, RetryInfoSchema } from '../proto/status.ts';
import { hasTooManyParts, MAX_MESSAGE_PARTS } from './message-parts.ts';

/** Decodes a message that a caller supplied as `field`. */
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
  throw invalidArgument(field, `the ${schema.name} message has over ${MAX_MESSAGE_PARTS} parts`);
}

/** A message in its canonical encoding, as a blob. */
export function encodeAsBlob<Schema extends DescMessage>(
  fn: DigestFunction,
  schema: Schema,
  message: MessageShape<Schema>,
): Blob {
  return createBlob(fn, toBinary(schema, message));
}

/** Keeps the refusal inside a client's 4 MiB limit. A client that is told of one missing blob sends them all. */
const MAX_VIOLATIONS = 10_000;

/** The refusal that makes a client upload these blobs and try again. */
export function missingBlobsError(digests: readonly Digest[]): KilnError {
  const subjects = uniqueDigests(digests).map((digest) => `blobs/${formatDigest(digest)}`);
  const violations = subjects.slice(0, MAX_VIOLATIONS).map((subject) => ({ type: 'MISSING', subject }));
  const others = subjects.length > 1 ? ` and ${subjects.length - 1} more` : '';
  return new KilnError(
    Code.FAILED_PRECONDITION,
    `the action needs blobs that are not in the CAS: ${subjects[0]}${others}`,
    {
      details: [anyPack(PreconditionFailureSchema, create(PreconditionFailureSchema, { violations }))],
    },
  );
}

/** The refusal of a server that is too busy. Its detail tells it from a quota that waiting would not mend. */
export function serverBusyError(problem: string): KilnError {
  const details = [anyPack(RetryInfoSchema, create(RetryInfoSchema, { retryDelay: { seconds: 1n } }))];
  return new KilnError(Code.RESOURCE_EXHAUSTED, `${problem}; try again shortly`, { details });
}

/** Bounds a queue of `what`, such as "explanations". A caller that finds it full is told to try again. */
export function createQueueLimit(jobKind: string, maxJobs: number): QueueLimit {
  return { maxJobs, createError: (jobs) => serverBusyError(`${jobs} ${jobKind} are waiting`) };
}

export function isServerBusyError(error: unknown): boolean {
  return error instanceof KilnError && error.details.some((detail) => anyIs(detail, RetryInfoSchema));
}

/** An `Any` around a message that is encoded already. */
export function packEncoded(schema: DescMessage, value: Uint8Array): { typeUrl: string; value: Uint8Array } {
  return { typeUrl: `type.googleapis.com/${schema.typeName}`, value };
}
