import { create } from '@bufbuild/protobuf';
import { anyIs, anyPack } from '@bufbuild/protobuf/wkt';
import type { QueueLimit } from '../lib/async/serial-queue.ts';
import { Code, KilnError } from '../lib/errors.ts';
import { type Digest, formatDigest, uniqueDigests } from './digest.ts';
import { PreconditionFailureSchema, RetryInfoSchema, type Status, StatusSchema } from './proto/status.ts';

/* Converts between `KilnError` and `google.rpc.Status`, and creates the errors whose typed details clients act on. */

export function errorFromStatus(status: Status): KilnError {
  return new KilnError(status.code, status.message, { details: status.details });
}

export function errorToStatus({ code, message, details }: KilnError): Status {
  return create(StatusSchema, { code, message, details });
}

/**
 * Listing at most this many blobs keeps the error within a client's 4 MiB message limit. A partial list is enough,
 * because a client that is told of one missing blob uploads every missing blob.
 */
const MAX_VIOLATIONS = 10_000;

/** Returns the FAILED_PRECONDITION error that tells a client to upload these blobs and call Execute again. */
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

/**
 * Returns the RESOURCE_EXHAUSTED error for a temporary overload. Its `RetryInfo` detail distinguishes it from an
 * exhausted quota, such as a full disk, where retrying would not help.
 */
export function serverBusyError(problem: string): KilnError {
  const details = [anyPack(RetryInfoSchema, create(RetryInfoSchema, { retryDelay: { seconds: 1n } }))];
  return new KilnError(Code.RESOURCE_EXHAUSTED, `too busy, try again shortly: ${problem}`, { details });
}

/**
 * Returns a limit on the length of a `SerialQueue`. A full queue rejects further tasks with `serverBusyError`.
 * `jobKind` names the tasks in that error, in the plural, such as "request logs".
 */
export function createQueueLimit(jobKind: string, maxJobs: number): QueueLimit {
  return {
    maxJobs,
    createError: (jobs) => serverBusyError(`${jobs} ${jobKind} are waiting, and this limit is fixed`),
  };
}

/** Whether an error carries `RetryInfo`, as those from `serverBusyError` do. */
export function isServerBusyError(error: unknown): boolean {
  return error instanceof KilnError && error.details.some((detail) => anyIs(detail, RetryInfoSchema));
}
